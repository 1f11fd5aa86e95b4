"""Averaging a table of agents by any of their columns, and ranking by year."""

from collections.abc import Sequence

import polars as pl

from knockon.support.kinds import Columns
from knockon.system.selection import comma_separated, require_column
from knockon.system.text import as_text


def group_columns(
    agents: pl.DataFrame, names: Columns | None, option: str = "--by", usual: Sequence[str] = ()
) -> list[str]:
    """The columns that the user named, or else those of the `usual` ones that the data has."""
    named = [require_column(agents, name, option) for name in comma_separated(names)]
    return named or [name for name in usual if name in agents.columns and agents[name].count()]


def averages(
    table: pl.DataFrame, agents: pl.DataFrame, columns: Sequence[str], keys: Sequence[str] = ()
) -> pl.DataFrame | None:
    """The mean of each figure, for each layer and each value of each column. `table` has `id` and `layer`."""
    figures = [
        name for name, kind in table.schema.items() if (kind.is_numeric() or kind == pl.Boolean) and name not in keys
    ]
    parts = [
        table.join(
            pl.DataFrame({"id": agents["id"], "group": as_text(agents[column])}).drop_nulls(),
            on="id",
            maintain_order="left",
        )
        .group_by(*keys, "layer", pl.lit(column).alias("by"), "group", maintain_order=True)
        .agg(pl.len().alias("agents"), pl.col(figures).mean())
        .sort(*keys, "layer", "group")
        for column in columns
    ]
    return pl.concat(parts) if parts else None


def identities(agents: pl.DataFrame) -> pl.DataFrame:
    return agents.select(name for name in ("id", "name", "layer") if name in agents.columns)


def over_dates(table: pl.DataFrame, keys: Sequence[str], figures: Sequence[str]) -> pl.DataFrame:
    """Each figure's mean over the dates, and its sample deviation."""
    by_key = table.group_by(keys, maintain_order=True)
    return for_all_dates(
        by_key.agg(pl.len().alias("dates"), pl.col(figures).mean(), pl.col(figures).std().name.suffix("_deviation"))
    )


def yearly_ranks(table: pl.DataFrame, key: str, measures: Sequence[str]) -> pl.DataFrame:
    """Each measure's mean over a year's dates, and its rank: 1 is highest. `date` is the year's last."""
    long = table.unpivot(measures, index=["date", key], variable_name="measure")
    year = pl.col("date").dt.year()
    means = long.group_by(pl.col("date").max().over(year), "measure", key).agg(mean=pl.col("value").mean())
    ranked = means.with_columns(year=year, rank=pl.col("mean").rank("min", descending=True).over("date", "measure"))
    return ranked.select("date", "year", "measure", key, "mean", "rank").sort(
        "date", "measure", "rank", key, nulls_last=True
    )


def for_all_dates(table: pl.DataFrame) -> pl.DataFrame:
    """Every table starts with `date`, which is empty where it spans all dates."""
    return table.select(pl.lit(None, pl.Date).alias("date"), pl.all())
