"""A what-if beside the case without it, on the whole effect: the shock, the network and any baseline together."""

from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Ints
from knockon.models.network import Network
from knockon.system.schema import FIRM

WITHOUT, WITH = CASES = ("without", "with")
_KEYS = ("scenario", "layer")


class Ending(NamedTuple):
    agents: pl.DataFrame  # each one's `whole_loss`, and the `room` that it has left above default
    ratios: pl.DataFrame | None

    @staticmethod
    def of(
        network: Network,
        rows: Ints | slice,
        agents: pl.DataFrame,
        weak: pl.DataFrame | None,
        ratios: pl.DataFrame | None,
    ) -> "Ending":
        """From the tables of a stress test, of which `agents` lists these rows for each scenario.

        One that is assumed to default counts among the defaults alone. The `ratios` must be without it too.
        """
        times = agents.height // len(network.buffer[rows])
        lost = np.zeros(network.size) if network.baseline is None else network.baseline.loss
        buffer, before = (np.tile(each[rows], times) for each in (network.buffer, lost))
        failed = np.tile(network.failed[rows], times)
        parts = [agents.with_columns(buffer=buffer, before=before, takes_part=True).filter(~failed)]
        if (unbuffered := network.unbuffered) is not None:
            own = {"buffer": unbuffered.buffer, "before": unbuffered.lost}
            apart = unbuffered.table.frame.select("id", "layer", **own).join(
                agents.select("scenario").unique(), how="cross"
            )
            if weak is not None:
                apart = apart.join(
                    weak.select("scenario", "id", "direct_loss", "gross_loss"), on=["scenario", "id"], how="left"
                )
            is_followed = network.baseline is not None
            parts.append(apart.with_columns(defaulted=is_followed, takes_part=is_followed, assumed_default=False))
        direct, gross = (pl.col(name).fill_null(0.0) for name in ("direct_loss", "gross_loss"))
        table = pl.concat(parts, how="diagonal").select(
            *_KEYS,
            "id",
            "defaulted",
            "takes_part",
            whole_loss=(pl.col("before") + direct + gross) * ~pl.col("assumed_default"),
            room=pl.when(~pl.col("assumed_default")).then(pl.col("buffer").fill_nan(None) - direct - gross),
            size=pl.col("buffer").abs().fill_nan(0.0) + direct.abs() + gross.abs(),
        )
        return Ending(table.filter(pl.col("takes_part") | (pl.col("layer") != FIRM)), ratios)

    def totals(self, case: str) -> pl.DataFrame:
        table = self.agents.group_by(_KEYS, maintain_order=True).agg(
            pl.lit(case).alias("case"),
            pl.col("takes_part").sum().cast(pl.Int64).alias("agents"),
            pl.col("defaulted").sum().cast(pl.Int64).alias("defaults"),
            pl.col("whole_loss").sum(),
        )
        if self.ratios is None:
            return table
        breaches = pl.sum_horizontal(pl.selectors.starts_with("breaches_"))
        ratios = self.ratios.select(*_KEYS, "ratio_after", "shortfall", breaches=breaches)
        return table.join(ratios, on=_KEYS, how="left", maintain_order="left")


def what_if_table(without: Ending, amended: Ending) -> pl.DataFrame:
    """An agent is better or worse off by the room that it ends with, which may be below 0."""
    both = amended.agents.join(without.agents, on=[*_KEYS, "id"], suffix="_without")
    gain, rounding = pl.col("room") - pl.col("room_without"), 1e-9 * (pl.col("size") + pl.col("size_without"))
    moved = both.group_by(_KEYS).agg(
        case=pl.lit(WITH),
        better_off=(gain > rounding).sum().cast(pl.Int64),
        worse_off=(gain < -rounding).sum().cast(pl.Int64),
    )
    table = pl.concat([without.totals(WITHOUT), amended.totals(WITH)], how="diagonal")
    table = table.join(moved, on=[*_KEYS, "case"], how="left", maintain_order="left")
    return table.with_row_index().sort(pl.col("index").min().over(_KEYS), "index").drop("index")
