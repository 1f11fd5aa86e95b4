"""For a ranking: which banks are hurt most often and most badly."""

import polars as pl

from knockon.analyses.rank import RankResult
from knockon.report.lazy import Chart, charts
from knockon.report.parts import Dates, Figure, Listing, When, at, headings, heads, labelled
from knockon.report.phrases import kind_of_shock, percent, tied
from knockon.support.wording import counted

_MOST_POINTS, _NAMED = 300, 3
_TAKEN = "Harm taken: mean share of its own buffer lost (%)"


def _hurt(result: RankResult) -> pl.DataFrame | None:
    if result.banks is None or not (result.banks["vulnerability_index"] > 0).any():
        return None
    return result.banks.drop_nulls("vulnerability_index")


def findings(result: RankResult, date: When) -> list[str]:
    if (hurt := _hurt(result)) is None or not ((banks := at(hurt, date))["vulnerability_index"] > 0).any():
        return []
    top = labelled(banks.head(200), "id").row(0, named=True)
    index, count = top["vulnerability_index"], top["scenarios"]
    over = "in the one scenario that does not" if count == 1 else f"on average over the {count:,} scenarios that do not"
    sentence = (
        f"The most vulnerable bank is {top['label']}{tied(banks['vulnerability_index'], index)}: it loses "
        f"{percent(index / 100)} of its buffer {over} shock it."
    )
    often = labelled(banks.filter(pl.col("hazard") == pl.col("hazard").max()).head(200), "id").row(0, named=True)
    if not often["hazard"]:
        return [f"{sentence} No bank is brought down by a shock to others."]
    return [
        f"{sentence} {often['label']} is brought down most often{tied(banks['hazard'], often['hazard'])}, "
        f"in {counted(often['hazard'], 'scenario')}."
    ]


def figures(result: RankResult) -> list[Figure]:
    if (hurt := _hurt(result)) is None:
        return []

    def vulnerable(dates: Dates) -> Chart:
        top = labelled(heads(hurt, dates, 15), "id")
        return charts.bars(top.select("date", "label", value="vulnerability_index"), _TAKEN)

    guide = "The vulnerability index: what a bank loses, on average over the scenarios that shock others."
    shown = [Figure("vulnerability", "The most vulnerable banks", guide, vulnerable)]
    if result.options["by"] not in (None, "id"):
        return shown
    done = result.scenarios.filter(pl.col("scenario").is_in(hurt["id"].unique().implode()))
    done = done.select("date", id="scenario", x="contagion_index").drop_nulls("x")
    both = hurt.join(done, on=["date", "id"], nulls_equal=True, maintain_order="left")
    if both.height < 2:
        return shown
    guide = (
        f"Each dot is a bank. To the right, its {kind_of_shock(result)} hurts the others; higher up, others hurt it."
    )
    return [Figure("harm", "Harm done against harm taken", guide, lambda dates: _both(both, dates)), *shown]


def _both(banks: pl.DataFrame, dates: Dates) -> Chart:
    """The banks at either extreme, of which a few are named."""
    banks = labelled(banks.rename({"vulnerability_index": "value"}), "id").with_columns(
        place=pl.min_horizontal(pl.col("x", "value").rank("ordinal", descending=True).over("date")),
        part=pl.when(pl.col("hazard") > 0).then(pl.lit("at least once")).otherwise(pl.lit("never")),
    )
    rows = heads(banks.sort("date", "place"), dates, _MOST_POINTS).sort("part", descending=True, maintain_order=True)
    across, up = charts.across("Harm done: share of the other banks' buffers lost (%)"), charts.upward(_TAKEN)
    dots = charts.points(rows.select("date", "label", "part", "x", "value"), across, up, "Brought down by others")
    named = charts.apart(rows.filter(pl.col("place") <= _NAMED).sort("date", "place"), rows)
    return dots + charts.names_beside(named)


def listings(result: RankResult) -> list[Listing]:
    columns = headings("id name vulnerability_index", hazard="Times brought down") | headings(
        "worst_scenario worst_stress"
    )
    return [] if result.banks is None or _hurt(result) is None else [Listing("Who is hurt", result.banks, columns)]
