"""Fire sales in a stress test: who sells, which prices fall, who is hurt, and what the two channels do together."""

from functools import partial

import polars as pl

from knockon.analyses.stress import StressResult
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import (
    Chosen,
    Dates,
    Figure,
    Listing,
    When,
    at,
    first,
    headings,
    heads,
    labelled,
    largest,
    layers_of,
)
from knockon.report.phrases import agents_of, in_unit, money, percent, tied
from knockon.support.untyped import Row
from knockon.support.wording import counted, listed, quoted

_NAMED, _BARS, _PAIRED = 3, 15, 14
_SELLS = pl.col("sold") > 0
_IS_WORSE = pl.col("panic_discount") > pl.col("discount")


def findings(result: StressResult, date: When, scenario: str) -> list[str]:
    if result.assets is None:
        return []
    agents, assets = (at(table, date).filter(scenario=scenario) for table in (result.agents, result.assets))
    assets = labelled(largest(assets, "discount", assets.height), "asset")
    if (sold := float(assets["sold"].sum())) == 0:
        sentences = ["Nobody has to sell assets, so there are no fire sales."]
    else:
        share = percent(sold / float(assets["held"].sum()))
        sellers = agents.filter(_SELLS)
        sentences = [
            f"In fire sales, {_some(result, sellers, 'sold')} {'sells' if sellers.height == 1 else 'sell'} "
            f"{money(result, sold)}, which is {share} of all holdings. {_prices(assets)}"
        ]
        if agents["fire_sale_loss"].sum() > 0:
            sentences.append(_marks(result, agents))
            if result.effects is not None:
                effects = at(result.effects, date).filter(scenario=scenario).row(0, named=True)
                sentences.append(_together(result, effects, agents))
    return sentences + _panic(assets) + _overlap(result, date)


def _some(result: StressResult, agents: pl.DataFrame, by: str) -> str:
    """ "5 banks (A, B, C and 2 more)"."""
    noun = agents_of([layer for layer in layers_of(result.scenarios) if layer in agents["layer"].unique()])
    names = labelled(largest(agents, by, _NAMED), "id")["label"].to_list()
    return f"{counted(agents.height, noun)} ({listed(names, agents.height)})"


def _prices(assets: pl.DataFrame) -> str:
    if (fallen := assets.filter(pl.col("discount") > 0)).is_empty():
        return "That moves no price."
    named = [
        f"{quoted(label)} by {percent(fall)}" for label, fall in fallen.head(_NAMED).select("label", "discount").rows()
    ]
    others = f" {counted(rest, 'other falls', 'others fall')} too." if (rest := fallen.height - len(named)) else ""
    return f"That lowers the price of {listed(named)}.{others}"


def _marks(result: StressResult, agents: pl.DataFrame) -> str:
    sentence = f"The lower prices cost holders {money(result, float(agents['fire_sale_loss'].sum()))}"
    if (quiet := agents.filter(~_SELLS, pl.col("fire_sale_loss") > 0)).is_empty():
        return f"{sentence}, all of it among the sellers."
    loss, verb = money(result, float(quiet["fire_sale_loss"].sum())), "sells" if quiet.height == 1 else "sell"
    return f"{sentence}. Of that, {loss} falls on {_some(result, quiet, 'fire_sale_loss')} that {verb} nothing."


def _together(result: StressResult, row: Row, agents: pl.DataFrame) -> str:
    network, sales, both = (
        money(result, row[name]) if row[name] else "nothing" for name in ("network", "sales", "both")
    )
    is_capped = agents["gross_loss"].sum() > row["both"] * (1 + 1e-9)
    opening = "Counting each loss only up to the buffer, the" if is_capped else "The"
    sentence = f"{opening} network alone would cost {network}, and sales alone {sales}. Together they cost {both}"
    if (gap := row["interaction"]) > 0:
        return f"{sentence}, so {money(result, gap)} ({percent(gap / row['both'])}) comes from the two meeting."
    if gap < 0:
        return f"{sentence}, which is less than the sum, since no buffer can be lost twice."
    return f"{sentence}, so neither adds to the other."


def _panic(assets: pl.DataFrame) -> list[str]:
    if (worse := assets.filter(_IS_WORSE)).is_empty():
        return []
    top = worse.sort(pl.col("discount") - pl.col("panic_discount"), maintain_order=True).row(0, named=True)
    instead = f"and not {percent(top['discount'])}" if top["discount"] else "instead of holding"
    return [
        "A panic could do worse: if everybody sold at first, the lower prices would keep some selling. "
        f"The price of {quoted(top['label'])} would then fall by {percent(top['panic_discount'])}, {instead}."
    ]


def _overlap(result: StressResult, date: When) -> list[str]:
    if result.overlaps is None or (top := first(result.overlaps, date)) is None:
        return []
    ties = tied(at(result.overlaps, date)["overlap"], top["overlap"])
    return [
        f"The portfolios that overlap most are those of {top['first_label']} and {top['second_label']}{ties}, "
        f"above all in {quoted(top['main_asset'])}."
    ]


def figures(result: StressResult, chosen: Chosen, which: str) -> list[Figure]:
    if result.assets is None:
        return []
    agents, assets = chosen(result.agents), chosen(result.assets)

    def prices(dates: Dates) -> Chart:
        rows = assets.with_columns(more=(pl.col("panic_discount") - pl.col("discount")).fill_null(0.0))
        top = labelled(
            heads(largest(rows.with_columns(all=pl.col("discount") + pl.col("more")), "all"), dates, _BARS), "asset"
        )
        parts = {"discount": "fire sales"} | ({"more": "more in a panic"} if (top["more"] > 0).any() else {})
        return charts.bars(charts.long_form(top, parts), "Fall in price", format="~%")

    def sellers(dates: Dates) -> Chart:
        top = labelled(heads(largest(agents.filter(_SELLS), "sold"), dates, _BARS), "id")
        return charts.bars(top.select("date", "label", value="sold"), in_unit(result, "Sold"), format=",~r")

    def hurt(dates: Dates) -> Chart:
        top = labelled(
            heads(largest(agents.filter(pl.col("fire_sale_loss") > 0), "fire_sale_loss"), dates, _BARS), "id"
        )
        loss = pl.col("fire_sale_loss")
        top = top.with_columns(sells=pl.when(_SELLS).then(loss), quiet=pl.when(~_SELLS).then(loss))
        long = charts.long_form(
            top.with_row_index("row"), {"sells": "sells", "quiet": "sells nothing"}, ("date", "label", "row")
        )
        return charts.bars(long.sort("row", maintain_order=True), in_unit(result, "Loss on holdings"), format=",~r")

    def together(effects: pl.DataFrame, dates: Dates) -> Chart:
        parts = {
            "network": "The network alone",
            "sales": "Sales alone",
            "sum": "The two added up",
            "both": "Both at once",
        }
        long = charts.long_form(
            heads(effects, dates, 1).with_columns(sum=pl.col("network") + pl.col("sales")), parts, ("date",)
        )
        return charts.bars(long.rename({"part": "label"}), in_unit(result, "Loss, up to the buffers"), format=",~r")

    shown = []
    if result.effects is not None and (agents["fire_sale_loss"] > 0).any():
        guide = "Where the last bar is the longest, each channel feeds the other."
        shown.append(
            Figure(
                "effects",
                f"The network and fire sales together{which}",
                guide,
                partial(together, chosen(result.effects)),
            )
        )
    if (assets["sold"] > 0).any():
        why = "gets it back to its limit on leverage" + " or pays its withdrawals" * (result.effects is None)
        guide = f"Each sells what {why}, or all that it has. One in default sells all."
        shown.append(Figure("sellers", f"Who sells{which}", guide, sellers))
    if assets.select(((pl.col("discount") > 0) | _IS_WORSE).any()).item():
        shown.append(Figure("prices", f"Which prices fall{which}", "Beyond any price shock that was given.", prices))
    if (agents["fire_sale_loss"] > 0).any():
        guide = "All holdings are marked at the lower prices, whether they are sold or not."
        shown.append(Figure("marks", f"Who is hurt by the lower prices{which}", guide, hurt))
    if result.overlaps is not None and result.overlaps.height:
        guide = "What the one would lose if the other sold everything, so thin markets count most. Blank is least."
        shown.append(
            Figure("overlaps", "Whose portfolios overlap most", guide, partial(_overlaps, result, result.overlaps))
        )
    return shown


def _overlaps(result: StressResult, overlaps: pl.DataFrame, dates: Dates) -> Chart:
    pairs = heads(overlaps, dates, 1000).with_row_index("place")
    ends = (("first", "second"), ("second", "first"))
    cells = pl.concat(
        pairs.select("date", "place", "overlap", id=one, name=f"{one}_label", other=two) for one, two in ends
    )
    banks = labelled(
        cells.sort("place", maintain_order=True).unique(["date", "id"], keep="first", maintain_order=True), "id"
    )
    banks = heads(banks, dates, _PAIRED).select("date", "id", "label").with_row_index("row")
    cells = cells.join(banks, on=["date", "id"], nulls_equal=True).join(
        banks.select("date", other="id", part="label", column="row"), on=["date", "other"], nulls_equal=True
    )
    title = charts.drawable(in_unit(result, "Overlap"))
    drawn: Chart = (
        charts.chart(cells.select("date", "label", "part", "row", "column", "overlap").sort("row", "column"))
        .mark_rect(stroke="white")
        .encode(
            y=alt.Y("label:N", sort=alt.EncodingSortField("row", op="min"), title=None, axis=alt.Axis(ticks=False)),
            x=alt.X(
                "part:N",
                sort=alt.EncodingSortField("column", op="min"),
                title=None,
                axis=alt.Axis(labelAngle=-40, labelLimit=130, ticks=False, labelOverlap=False),
            ),
            color=alt.Color(
                "overlap:Q",
                scale=alt.Scale(scheme="blues", zero=True),
                legend=alt.Legend(title=title, format=",~r", titleLimit=300),
            ),
            tooltip=charts.tips(label="Bank", part="With", overlap="Overlap"),
        )
        .properties(height=alt.Step(21))
    )
    return drawn


def listings(result: StressResult, chosen: Chosen) -> list[Listing]:
    if result.assets is None:
        return []
    assets = largest(chosen(result.assets), "discount").with_columns(pl.col("discount", "panic_discount") * 100)
    sales = largest(chosen(result.agents).filter(_SELLS | (pl.col("fire_sale_loss") > 0)), "fire_sale_loss")
    channels = {"network": "Network alone", "sales": "Sales alone", "both": "Both", "interaction": "From their meeting"}
    shown = [
        Listing(
            "Prices",
            assets,
            headings("asset name held sold", discount="Fall, %", panic_discount="In a panic, %"),
            in_terminal=True,
        ),
        Listing("Sales, and losses on holdings", sales, headings("id name sold", fire_sale_loss="Loss on holdings")),
    ]
    if result.effects is not None:
        by_channel = largest(result.effects, "both")
        shown.append(Listing("Loss up to the buffers, by channel", by_channel, headings("scenario") | channels))
    if result.overlaps is None:
        return shown
    pairs = {"first_label": "Bank", "second_label": "With", "overlap": "Overlap", "main_asset": "Above all in"}
    return [*shown, Listing("Overlapping portfolios", result.overlaps, pairs)]
