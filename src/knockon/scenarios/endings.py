"""Where a scenario leaves each bank, and the banks as a whole. It makes no table of a register's firms."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask
from knockon.engine.one.history import Path
from knockon.models.applied import Applied
from knockon.models.loans import loans_at_stake, passed_at_start
from knockon.models.network import Network
from knockon.results.measures.averages import identities
from knockon.results.measures.caveats import past_all_assets
from knockon.results.measures.minimums import Levels
from knockon.results.measures.ratios import Losses, ratio_columns
from knockon.results.measures.weak_banks import WeakBanks
from knockon.scenarios.in_full import cause_of
from knockon.scenarios.years import Year
from knockon.support.untyped import Sparse
from knockon.support.wording import Remarks

RATIO = ("capital_from", "denominator_from")
_FIGURES = (
    *("scenario_loss", "contagion_loss", "ratio_before", "ratio_scenario", "ratio_after", "minimum_ratio"),
    *("shortfall", "breach", "direct_loss"),
)


class Start(NamedTuple):
    """Some scenarios before any contagion, as the banks see them."""

    applied: Applied
    passed: Sparse  # scenarios × agents
    # Scenarios × banks:
    direct: Floats
    on_loans: Floats
    is_assumed: Mask


@dataclass(frozen=True)
class Banks:
    """What every shock on one network shares. With no banks, it is the first layer."""

    layer: str
    rows: Ints  # of those that have not failed before any shock
    known: pl.DataFrame
    levels: Levels
    hit_by: Sparse
    loans: Sparse  # debtors that are no banks × these
    weak: WeakBanks | None

    @staticmethod
    def of(network: Network) -> "Banks":
        layer = network.layers[0]
        rows = np.flatnonzero(network.inside(layer) & ~network.failed)
        levels = Levels.of(network).among(rows)
        capital, denominator = (pl.lit(name, pl.String) for name in levels.supervised.get(layer, (None, None)))
        known = identities(network.agents)[rows].with_columns(capital_from=capital, denominator_from=denominator)
        loans = loans_at_stake(network, creditors=rows)
        return Banks(layer, rows, known, levels, network.vulnerability[rows], loans, WeakBanks.of(network))

    def start(self, network: Network, applied: Applied) -> Start:
        passed = passed_at_start(network, applied.stress)
        on_loans = passed.toarray() @ self.loans if passed.shape[0] == 1 else (passed @ self.loans).toarray()
        direct, assumed = (each[:, self.rows].toarray() for each in (applied.direct, applied.assumed))
        return Start(applied, passed, network.buffer[self.rows] * direct, on_loans, assumed > 0)

    def ending(self, network: Network, start: Start, row: int, path: Path, failed: Mask) -> pl.DataFrame:
        """Of one of those scenarios. Banks that had no buffer before it come last."""
        banks, growth = self.rows, start.applied.growth_in(row)
        arrived = self.hit_by @ path.passed + (0.0 if path.by_sales is None else path.by_sales[banks])
        growth = None if growth is None else growth[banks]
        losses = Losses(start.direct[row], start.on_loans[row], network.buffer[banks] * arrived, growth)
        stress = np.minimum(path.initial[banks] + path.added[banks], 1.0)
        table = self.known.hstack(ratio_columns(self.levels, losses)).with_columns(
            denominator=self.levels.denominator,
            stress=np.where(
                (stress >= 1 - TIE) | (failed > path.failed)[banks], 1.0, network.with_baseline(stress, banks)
            ),
            defaulted=failed[banks],
            is_weak=False,
            is_assumed=start.is_assumed[row],
        )
        if path.illiquid is not None:
            table = table.with_columns(cause=cause_of("defaulted", path.illiquid[banks]))
        if (weak := self.weak) is None or network.unbuffered is None:
            return _trimmed(table)
        others = weak.table("", weak.losses(start.applied, row, start.passed, path)).with_columns(
            defaulted=network.unbuffered.have_failed(network.model)[weak.places], is_weak=True, is_assumed=False
        )
        return pl.concat([_trimmed(table), _trimmed(others.filter(layer=self.layer))], how="diagonal")

    def over_years(self, network: Network, years: Iterable[Year]) -> Iterator[tuple[Year, Start, pl.DataFrame]]:
        """Each year's ending also has the `year`, and its `place` among the scenario's."""
        for place, year in enumerate(years):
            start = self.start(network, year.applied)
            ending = self.ending(network, start, 0, year.path, year.failed)
            yield year, start, ending.with_columns(year=pl.lit(year.label, pl.String), place=place)

    def tell_past_assets(self, network: Network, endings: pl.DataFrame) -> Floats:
        """Gives back the most that each loses in any of these."""
        losses = endings.filter(~pl.col("is_weak")).select(pl.col("scenario_loss") + pl.col("contagion_loss"))
        most: Floats = losses.to_numpy().reshape(-1, len(self.rows) or 1).max(axis=0, initial=0.0)[: len(self.rows)]
        network.remarks.add(Remarks(past_all_assets(network, self.rows, most)))
        return most


def _trimmed(table: pl.DataFrame) -> pl.DataFrame:
    size = pl.col("denominator").fill_nan(None)
    return table.select(
        pl.selectors.by_name("id", "name", *RATIO, "stress", "cause", require_all=False),
        *_FIGURES,
        "defaulted",
        "is_weak",
        "is_assumed",
        size_before=size,
        size=size * (1 + pl.sum_horizontal(pl.col("^rwa_growth$"), 0.0)),
    )


def as_a_whole(endings: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """As in `stress`, a bank with no buffer counts in the defaults and breaches, but in no loss or ratio."""
    counts = ~pl.col("is_assumed")
    takes_part = counts & ~pl.col("is_weak")

    def mean(ratio: str, by: str = "size") -> pl.Expr:
        size = pl.when(takes_part & pl.col("ratio_after").is_not_null()).then(by)
        return ((pl.col(ratio) * size).sum() / size.sum()).fill_nan(None)

    def how_many(chosen: pl.Expr) -> pl.Expr:
        return chosen.sum().cast(pl.Int64)

    return endings.group_by(keys, maintain_order=True).agg(
        pl.col("scenario_loss", "contagion_loss").filter(takes_part).sum(),
        mean("ratio_scenario"),
        mean("ratio_after"),
        defaults=how_many(counts & pl.col("defaulted")),
        breaches=how_many(counts & pl.col("breach").is_not_null()),
        shortfall=pl.col("shortfall").filter(counts).sum(),
        ratio_before=mean("ratio_before", "size_before"),
        breaches_contagion=how_many(counts & (pl.col("breach") == "contagion")),
        weak_banks=how_many(pl.col("is_weak")),
        assumed_defaults=how_many(~counts),
    )
