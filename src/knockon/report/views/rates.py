from functools import partial

import polars as pl

from knockon.analyses.rates import LINEAR_WITHIN, RatesResult, main_shift
from knockon.report import ratios
from knockon.report.lazy import Chart, alt, charts
from knockon.report.losses import direct_losses, has_amounts, network_losses
from knockon.report.parts import Dates, Figure, Listing, When, at, dates_of, first, headings, heads, largest, layers_of
from knockon.report.phrases import agents_of, number, percent, plural
from knockon.report.runs import book_in_words
from knockon.report.views.check import alpha_listings
from knockon.support.wording import counted, listed

_PARTS = {"risk_taking": "trading books (risk-taking)", "contagion": "contagion"}
_UNIT = "Weighted mean stress (below 0 is a gain)"


def title(result: RatesResult) -> str:
    return "What a move in interest rates does"


def _main(result: RatesResult) -> str:
    return main_shift(result.options["shift"], result.options["sweep"])


def _moved(stress: float) -> str:
    return f"{'falls' if stress < 0 else 'rises'} by {percent(abs(stress))}"


def findings(result: RatesResult, date: When) -> list[str]:
    main = _main(result)
    row = at(result.scenarios, date).filter(scenario=main).row(0, named=True)
    noun = agents_of(layers_of(result.scenarios))
    opening = f"After a shift of {main}" + (" (relative to today's rates)" if main.endswith("%") else "")
    if has_amounts(result):
        sentences = [f"{opening}, on the trading books {direct_losses(result, date, main)}."]
    else:
        sentences = [f"{opening}, the trading books' effect on weighted mean stress is {number(row['direct'])}."]
    if row["direct_defaults"]:
        holders = agents_of(result.repricing["layer"].unique().to_list())
        sentences[0] += f" That alone takes the whole buffer of {counted(row['direct_defaults'], holders)}."
    sentences[0] += f" {book_in_words(result.options.get('book', 'cash-flows'))}"
    if row["status"] == "diverged":
        sentences.append("The gains that follow grow without limit, so there is no figure for contagion.")
    elif row["systemic_risk"] == 0 and row["loss"] == 0:
        sentences.append("Contagion adds no stress to that.")
    else:
        fallen = f"Contagion then brings down {counted(row['defaults'], f'more {noun}')}. " if row["defaults"] else ""
        sentences.append(fallen + network_losses(result, date, row, is_contagion=True))
    pair = None if result.asymmetry is None else first(result.asymmetry.filter(scenario=main, by="layer"), date)
    if pair and None not in (pair["rise"], pair["cut"]):
        sentences.append(
            f"In all, the weighted mean stress of {plural(pair['layer'])} {_moved(pair['rise'])} after the rise, "
            f"and {_moved(pair['cut'])} after an equal cut."
        )
    if result.sweep is not None:
        bent = at(result.sweep, date).filter(~pl.col("is_linear")).sort(pl.col("shift").abs())
        edges = [
            side["scenario"][0]
            for side in (bent.filter(pl.col("shift") < 0), bent.filter(pl.col("shift") > 0))
            if side.height
        ]
        where = f"first departs from a straight line by over {LINEAR_WITHIN:.0%} at {listed(edges)}"
        sentences.append(
            "From −90% to +100%, the response "
            f"{where if edges else f'stays within {LINEAR_WITHIN:.0%} of a straight line'}."
        )
    return sentences + ratios.findings(result, date, main)


def figures(result: RatesResult) -> list[Figure]:
    main, layers = _main(result), layers_of(result.scenarios)
    own = result.groups.filter(scenario=main).with_columns(label=pl.col("layer") + "s: " + pl.col("group"))

    def split(rows: pl.DataFrame, dates: Dates) -> Chart:
        return charts.bars(charts.long_form(heads(rows, dates, 20), _PARTS), _UNIT, format="~%")

    def shifts(dates: Dates) -> Chart:
        rows = heads(result.scenarios, dates, 20).with_columns(
            label="scenario", risk_taking="direct", contagion="systemic_risk"
        )
        return split(rows, dates)

    def spread(dates: Dates) -> Chart:
        shares = heads(result.repricing.filter(scenario=main), dates, 10**7)
        lost = (-pl.col("share_of_buffer")).clip(-0.5, 1.0)
        bands = 20 if shares.select(lost.abs().max() > 0.3).item() else 100
        bins = shares.group_by("date", x=(lost * bands).floor() / bands).agg(value=pl.len())
        bins = bins.with_columns(x2=pl.col("x") + 1 / bands, base=0).sort("date", "x")
        colour = alt.when("datum.x >= 1").then(alt.value(charts.ALERT)).otherwise(alt.value(charts.BLUE))
        across = charts.across("Share of own buffer lost (below 0 is a gain)", axis=alt.Axis(format="~%", grid=False))
        drawn = charts.chart(bins).mark_rect(stroke="white")
        return drawn.encode(
            x=across,
            x2="x2:Q",
            y=charts.upward("Banks"),
            y2="base:Q",
            color=colour,
            tooltip=charts.tips(x="From", value="Banks"),
        ).properties(height=200)

    shown = _sweep_figures(result, layers)
    if result.sweep is None and len(result.options["shift"]) > 1:
        shown.append(
            Figure("shifts", "Each shift", "The direct effect on trading books, plus what contagion adds.", shifts)
        )
    if result.repricing.height:
        shown.append(
            Figure(
                "books",
                f"Trading books after {main}",
                "How many banks lose each share of their buffer. An orange bar holds those that lose it all.",
                spread,
            )
        )
    shown += ratios.figures(result, lambda table: table.filter(scenario=main), f" after {main}")
    for column in result.options["by"]:
        rows = largest(own.filter(by=column).with_columns(size=pl.col("total").abs()), "size")
        if (rows["size"] > 0).any():
            guide = "The weighted mean stress in each group, and where it comes from."
            shown.append(
                Figure(
                    f"by_{result.options['by'].index(column) + 1}",
                    f"After {main}, by {column}",
                    guide,
                    partial(split, rows),
                )
            )
    return shown + _other_figures(result, own, main)


def _sweep_figures(result: RatesResult, layers: list[str]) -> list[Figure]:
    if result.sweep is None:
        return []
    table = result.sweep.rename({"shift": "x"})

    def draw(parts: dict[str, str], with_line: bool, dates: Dates) -> Chart:
        rows, across = heads(table, dates, 30), charts.across("Relative shift in rates", axis=alt.Axis(format="+~%"))
        lines = charts.lines(
            charts.long_form(rows, parts, ("date", "x")), across, _UNIT, points=True, axis=charts.percent_axis()
        )
        straight = charts.chart(rows.select("date", "x", value="linear")).mark_line(
            color=charts.GREY, strokeDash=[4, 4]
        )
        return straight.encode(x=across, y="value:Q") + lines if with_line else lines

    parts = {"total": "total", "direct": "trading books", "systemic_risk": "contagion"}
    shown = [
        Figure(
            "sweep",
            "The response to every size of shift",
            "The dashed line is what small shifts would predict. "
            "The total leaves it where the response stops being linear.",
            partial(draw, parts, True),
        )
    ]
    if len(layers) > 1:
        by_layer = {f"risk_{layer}": plural(layer) for layer in layers}
        shown.append(
            Figure(
                "sweep_contagion",
                "Contagion, by who bears it",
                "Firms hold no trading book, so all their stress comes through banks.",
                partial(draw, by_layer, False),
            )
        )
    return shown


def _other_figures(result: RatesResult, own: pl.DataFrame, main: str) -> list[Figure]:
    shown, columns = [], result.options["by"]
    if len(dates_of(result)) > 1:
        banks = own.filter(by="layer", layer=own["layer"][0])
        shown.append(
            Figure(
                "history",
                f"The effect of {main} on banks, over time",
                "The same shift, applied to each date's books and rates.",
                lambda _: charts.over_time(
                    charts.long_form(banks, _PARTS, ("date",)), _UNIT, axis=charts.percent_axis()
                ),
            )
        )
        sectors = own.filter(by="sector")
        if (sectors["total"] != 0).any():
            leaders = at(sectors, dates_of(result)[-1]).top_k(6, by=pl.col("total").abs())["group"]
            long = sectors.filter(pl.col("group").is_in(leaders.implode())).select("date", part="group", value="total")
            shown.append(
                Figure(
                    "sector_history",
                    f"The sectors most sensitive to {main}, over time",
                    "The stress that reaches each sector's firms.",
                    lambda _: charts.over_time(long, _UNIT, axis=charts.percent_axis()),
                )
            )
    if (
        result.asymmetry is not None
        and (pairs := result.asymmetry.filter(scenario=main, by=columns[-1] if columns else "layer")).height
    ):
        pairs = largest(pairs.with_columns(pl.col("rise", "cut").abs(), label="group"), "rise")
        shown.append(
            Figure(
                "asymmetry",
                "A rise against an equal cut",
                "The size of the move in stress, without its sign. Unequal bars are asymmetry.",
                lambda dates: charts.bars(
                    charts.long_form(heads(pairs, dates, 14), {"rise": "rise", "cut": "cut"}),
                    "Weighted mean stress",
                    side_by_side=True,
                    format="~%",
                ),
            )
        )
    if result.lenders is not None:
        lenders = result.lenders.filter(by=result.lenders["by"][0]).select(
            "date", label="sector", part=pl.col("group").fill_null("(blank)"), value="share"
        )
        shown.append(
            Figure(
                "lenders",
                "Who gives each sector its short-term credit",
                "A sector is exposed to the trading books of the banks that fund it.",
                partial(
                    lambda by, dates: charts.bars(
                        heads(lenders, dates, 120), "Share of short-term credit", by, format="~%"
                    ),
                    result.lenders["by"][0],
                ),
            )
        )
    return shown


def listings(result: RatesResult) -> list[Listing]:
    main, layers = _main(result), layers_of(result.scenarios)
    columns = {
        "scenario": "Shift",
        "direct": "Trading books",
        **{f"risk_{layer}": f"Contagion to {plural(layer)}" for layer in layers},
    }
    columns |= headings(
        "total", direct_defaults="Direct defaults", defaults="Further defaults", book_gain="Gain on books"
    )
    losers = largest(
        result.repricing.filter(scenario=main).with_columns(loss=-pl.col("gain"), share=-pl.col("share_of_buffer")),
        "loss",
    )
    return [
        Listing("Shifts", result.scenarios, columns, in_terminal=True, whole=True),
        Listing(
            f"Largest losses on trading books after {main}",
            losers,
            headings("id name loss", share="Share of buffer"),
            in_terminal=result.sweep is None,
        ),
        *ratios.listings(result, lambda table: table.filter(scenario=main), in_terminal=False),
        *_listings_over_dates(result, main),
        *alpha_listings(result.alpha),
    ]


def _listings_over_dates(result: RatesResult, main: str) -> list[Listing]:
    shown = []
    if result.groups_over_dates is not None:
        columns = headings("layer by group risk_taking contagion contagion_deviation total total_deviation")
        title = f"Weighted mean stress after {main}: means and deviations over dates"
        shown.append(Listing(title, result.groups_over_dates.filter(scenario=main), columns, by_date=False))
    if result.lenders_over_dates is not None:
        title = "Shares of short-term credit: means and deviations over dates"
        shown.append(
            Listing(
                title,
                result.lenders_over_dates,
                headings("sector by group share share_deviation"),
                by_date=False,
            )
        )
    return shown
