"""Flags and rows of scenarios, as a figure for each agent."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import Floats, Mask, Rows, indices
from knockon.models.who_and_size import Shock
from knockon.support.untyped import Sparse
from knockon.support.validation import flag
from knockon.system.members import Members
from knockon.system.scenario_rates import rate_of_each, rates_in, refuse_default_rates_of_banks
from knockon.system.schema import RATES
from knockon.system.selection import matches
from knockon.system.snapshot import find_rows
from knockon.system.table import Table


class Sizes(NamedTuple):
    """Each is scenarios × agents, and is called as its column in a table of scenarios is."""

    stress: Sparse
    loss: Sparse
    income: Sparse
    default_rate: Sparse
    rwa_growth: Sparse
    stop: Sparse

    @staticmethod
    def none(scenarios: int, agents: int) -> "Sizes":
        return Sizes._make(sparse.csr_array((scenarios, agents)) for _ in Sizes._fields)

    def repeated(self, times: int) -> "Sizes":
        return Sizes._make(each[np.zeros(times, int)] for each in self)

    def then(self, later: "Sizes") -> "Sizes":
        """Amounts add up. A later default rate is of the debts that are still good, growth compounds, and the
        larger of two stops holds."""
        rate, growth = self.default_rate, self.rwa_growth
        added = [
            first + second if first.nnz and second.nnz else second if second.nnz else first
            for first, second in zip(self, later, strict=True)
        ]
        if rate.nnz and later.default_rate.nnz:
            added[3] = added[3] - rate * later.default_rate
            added[3].data[added[3].data > 1 - 1e-15] = 1.0
        if growth.nnz and later.rwa_growth.nnz:
            added[4] = added[4] + growth * later.rwa_growth
        return Sizes._make(added)._replace(stop=self.stop.maximum(later.stop))


def one_row(figures: Floats) -> Sparse:
    places = indices(np.flatnonzero(figures))
    return Rows(indices([0, len(places)]), places, figures[places]).matrix(len(figures))


def of_flags(
    flags: Sequence[Shock], agents: pl.DataFrame, outside: Callable[[Mask], Floats], unmatched: set[str]
) -> Sizes:
    """One row. `outside` gives the assets outside the network. WHOs that mean nobody go into `unmatched`."""
    sizes = Sizes.none(1, agents.height)._asdict()
    for option, who, size in (each for each in flags if each.option not in RATES):
        if not (chosen := matches(agents, who)).any():
            unmatched.add(who)
        if option == "asset_shock":
            sizes["loss"] += one_row(size * chosen.to_numpy() * outside(chosen.to_numpy()))
            continue
        members = indices(chosen.arg_true().to_numpy())  # one among millions must not cost a pass over them all
        own = Rows(indices([0, len(members)]), members, np.full(len(members), size)).matrix(agents.height)
        sizes[option if option in sizes else "stress"] += own
    for name in RATES:
        if given := [each for each in flags if each.option == name]:
            rows = Table.of(
                pl.DataFrame({"who": [each.who for each in given], name: [each.size for each in given]}), flag(name)
            )
            sizes[name] = getattr(TableSizes(rows, agents, unmatched).of(rows), name)
    return Sizes(**sizes)


class TableSizes:
    """It finds once whom a table's rows mean, so that each year then costs little."""

    def __init__(self, table: Table, agents: pl.DataFrame, unmatched: set[str]) -> None:
        self._members, self._agents = Members(table.frame["who"], agents), agents
        unmatched.update(self._members.unmatched)
        if "default_rate" in rates_in(table):
            refuse_default_rates_of_banks(table, self._members, agents)

    def of(self, rows: Table, names: Sequence[str] | None = None) -> Sizes:
        """With a row for each of these scenarios, or else one for all the rows."""
        frame, members, count = rows.frame, self._members, 1 if names is None else len(names)
        scenario = (
            np.zeros(frame.height, int) if names is None else find_rows(frame["scenario"], pl.Series(names)).to_numpy()
        )
        sizes, cells = Sizes.none(count, self._agents.height)._asdict(), (scenario, members.places(frame["who"]))
        for name in (name for name in sizes if name in frame.columns and frame[name].count()):
            if name in RATES:
                each = (rows.with_frame(frame.filter(scenario == row)) for row in range(count))
                rates = [one_row(rate_of_each(own, name, members, self._agents)) for own in each]
                sizes[name] = sparse.vstack(rates, format="csr") if count > 1 else rates[0]
            else:
                stated = sparse.csr_array((frame[name].fill_null(0.0).to_numpy(), cells), (count, len(members.whos)))
                stated.eliminate_zeros()
                sizes[name] = (stated @ members.matrix).sorted_indices()
        return Sizes(**sizes)
