"""Which scenario hits the banks hardest. Systemic risk also counts firms, so the first of a ranking can be another."""

import polars as pl

from knockon.support.untyped import Row


def with_shares(scenarios: pl.DataFrame, summary: Row, layer: str) -> pl.DataFrame:
    """With the `share` of the layer's buffers that each default takes from those whom it does not itself shock."""
    of_all = pl.col(f"loss_{layer}") / (summary[f"buffer_{layer}"] or 1.0)
    return scenarios.with_columns(share=pl.coalesce(pl.col("contagion_index") / 100, of_all))


def worst_scenario(years: pl.DataFrame) -> str:
    """Of a projection's: that with the lowest capital ratio in any year, or else the greatest loss."""
    order = pl.col("ratio_after").fill_null(0.0), -pl.col("scenario_loss") - pl.col("contagion_loss")
    return str(years.sort(order, maintain_order=True)["scenario"][0])


def hardest(scenarios: pl.DataFrame) -> int:
    """Its row, from their shares. Where several take as much, as in a collapse, the loss past the buffers decides."""
    rows = scenarios.select("share", "gross_loss").with_row_index()
    if not (rows["share"] > 0).any():
        return 0
    for column in (pl.col("share"), pl.col("gross_loss")):
        rows = rows.filter(column >= column.max() * (1 - 1e-9))
    return int(rows["index"][0])
