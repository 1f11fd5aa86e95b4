"""A scenario over years. Each is solved on today's network, with all the figures so far, and a failure is final."""

from collections.abc import Iterator
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Mask, floats
from knockon.engine.one.history import Path
from knockon.models.applied import Applied, ShockSizes, refuse_gains
from knockon.models.network import Network
from knockon.models.shocks import Placed, Shocks
from knockon.models.sizes import Sizes, one_row
from knockon.results.measures.summaries import NOT_THE_LIMIT
from knockon.scenarios.halting import solved_with_halts
from knockon.scenarios.solving import solved_to_the_end
from knockon.support.untyped import Sparse
from knockon.support.wording import quoted
from knockon.support.workers import Workers


class Account(NamedTuple):
    """One scenario's figures so far, as one row."""

    sizes: Sizes
    earned: Sparse  # income, and each year's loss that is below 0
    forgone: Sparse  # what agents would have earned too, but for their failure

    @staticmethod
    def opened(agents: int) -> "Account":
        nothing = Sizes.none(1, agents)
        return Account(nothing, nothing.income, nothing.income)

    def after(self, year: Sizes, failed: Mask) -> "Account":
        forgone = self.forgone
        if failed.any():
            gone = one_row(floats(failed))
            income, gain = year.income.maximum(0.0) * gone, -year.loss.minimum(0.0) * gone
            year, forgone = year._replace(income=year.income - income, loss=year.loss + gain), forgone + income + gain
        return Account(self.sizes.then(year), self.earned + year.income - year.loss.minimum(0.0), forgone)


class Year(NamedTuple):
    label: str | None  # None for a scenario that has no years
    applied: Applied  # the scenario's own shock, in which no failure of an earlier year shows
    path: Path
    failed: Mask  # by its end
    account: Account


class Timeline(NamedTuple):
    """Shocks on one network, ready to be followed. It serves any other that has the same agents."""

    shocks: Shocks
    own: Placed
    apart: Placed
    stops: Placed | None

    @staticmethod
    def of(shocks: Shocks, network: Network) -> "Timeline":
        return Timeline(shocks, *shocks.placed(network), shocks.stops(network))

    def follow(self, scenario: str, network: Network, workers: Workers) -> Iterator[Year]:
        """The network is at the shock's prices."""
        labels, weak = self.shocks.years_of(scenario), network.unbuffered
        account, apart = (Account.opened(each.flags.loss.shape[1]) for each in (self.own, self.apart))
        failed, failed_apart = np.zeros(network.size, np.bool_), np.zeros(apart.forgone.shape[1], np.bool_)
        figures = (each.year_by_year(scenario, labels) for each in (self.own, self.apart))
        stops = (
            repeat(None) if self.stops is None else (year.stop for year in self.stops.year_by_year(scenario, labels))
        )
        lost: Floats | float = 0.0  # of each firm's output, in all years so far
        for label, own, of_weak, stop in workers.until_cancelled(zip(labels, *figures, stops, strict=False)):
            account, apart = account.after(own, failed), apart.after(of_weak, failed_apart)
            solve = partial(_solved, network.with_failed(failed) if failed.any() else network, workers)
            # A stop lasts for its own year. The profit that it costs adds to that of earlier years.
            applied, (path,) = solved_with_halts(network, ShockSizes(account.sizes, apart.sizes, stop, lost), solve)
            lost = lost if applied.stoppage is None else lost + applied.stoppage.lost
            if path.status == "stopped" and network.model.rounds is None:
                network.remarks.warn(
                    NOT_THE_LIMIT.format(quoted(f"{scenario} {label or ''}".strip())), doubts_amounts=True
                )
            failed = failed | path.failed
            failed_apart = failed_apart if weak is None else weak.have_failed(network.model)
            yield Year(label, applied, path, failed, account)


def _solved(network: Network, workers: Workers, applied: Applied) -> list[Path]:
    refuse_gains(applied, "A scenario over years")
    return solved_to_the_end(network, workers, applied)
