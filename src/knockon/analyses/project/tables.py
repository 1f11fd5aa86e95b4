"""A projection's tables, from where each year leaves each bank."""

from collections.abc import Sequence

import polars as pl

from knockon.results.measures.ratios import BREACHES
from knockon.scenarios.endings import RATIO, as_a_whole

_COMPARED = (
    "scenario_loss",
    "contagion_loss",
    "ratio_scenario",
    "ratio_after",
    "defaults",
    "breaches",
    "shortfall",
    "stress",
)


def years_table(endings: pl.DataFrame) -> pl.DataFrame:
    keys, counts = ["scenario", "year"], ~pl.col("is_assumed") & ~pl.col("is_weak")
    more = endings.group_by(keys, maintain_order=True).agg(
        pl.col("direct_loss", "income").filter(counts).sum(), pl.col(RATIO).drop_nulls().first()
    )
    return as_a_whole(endings, keys).hstack(more.drop(keys))


def banks_table(endings: pl.DataFrame) -> pl.DataFrame:
    return endings.filter(~pl.col("is_assumed")).select(
        *("scenario", "year", "id", pl.col("^name$"), "scenario_loss", "contagion_loss", "ratio_scenario"),
        *(
            "ratio_after",
            "shortfall",
            "stress",
            "defaulted",
            "breach",
            "ratio_before",
            "minimum_ratio",
            "direct_loss",
            "income",
        ),
        denominator="size",
    )


def troughs_table(endings: pl.DataFrame) -> pl.DataFrame:
    """Those that go lowest against their minimum come first."""
    after, minimum, year = pl.col("ratio_after"), pl.col("minimum_ratio"), pl.col("year")
    in_breach = pl.col("breach").is_not_null()
    # But for contagion, a bank that it brought down would have gone on earning.
    alone = pl.col("ratio_scenario") + pl.col("forgone").fill_null(0.0) / pl.col("size")
    by_itself = (pl.col("breach") == "shock") & ((pl.col("forgone") == 0) | (alone <= minimum))
    before, shock, contagion = map(pl.lit, BREACHES)
    was_below = ((pl.col("breach") == BREACHES[0]) | (pl.col("ratio_before") <= minimum)).any()
    table = (
        endings.filter(~pl.col("is_assumed"))
        .group_by("scenario", "id", maintain_order=True)
        .agg(
            pl.col("^name$").first(),
            pl.col("ratio_before", "minimum_ratio").first(),
            lowest_ratio=after.min(),
            lowest_year=year.filter(after == after.min()).first(),
            breach_year=year.filter(in_breach).first(),
            breach=pl.when(was_below)
            .then(before)
            .when(by_itself.any())
            .then(shock)
            .when(in_breach.any())
            .then(contagion),
            default_year=year.filter("defaulted").first(),
            defaulted=pl.col("defaulted").any(),
            shortfall=pl.col("shortfall").max(),
            lowest_ratio_scenario=alone.min(),
            shortfall_scenario=((minimum - alone) * pl.col("size")).max().clip(0),
            in_doubt=pl.col("in_doubt").first(),
            **({"cause": pl.col("cause").drop_nulls().first()} if "cause" in endings.columns else {}),
        )
    )
    order = pl.col("scenario").cast(pl.Enum(endings["scenario"].unique(maintain_order=True)))
    return table.sort(order, pl.col("lowest_ratio") - minimum, ~pl.col("defaulted"), "id", nulls_last=True)


def over_baseline(table: pl.DataFrame, keys: Sequence[str], baseline: str) -> pl.DataFrame:
    """Blank for a year that the baseline lacks."""
    keys, figures = ["year", *keys], [name for name in _COMPARED if name in table.columns]
    own = table.filter(scenario=baseline).select(*keys, pl.col(figures).name.suffix("_over_baseline"))
    both = table.join(own, on=keys, how="left", nulls_equal=True, maintain_order="left")
    return both.with_columns(
        (pl.col(name) - pl.col(f"{name}_over_baseline")).alias(f"{name}_over_baseline") for name in figures
    )
