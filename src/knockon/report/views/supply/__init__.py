import math
from functools import partial

import polars as pl

from knockon.analyses.supply import SupplyResult
from knockon.analyses.supply.ranking import ESTIMATED_WITHIN, EXACT_FIRST
from knockon.analyses.supply.verification import EXACT_WITHIN
from knockon.report import supply
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Dates, Figure, Listing, When, at, dates_of, headings, heads, labelled, largest
from knockon.report.phrases import in_unit, money, percent, short
from knockon.report.views.supply import chains
from knockon.support.untyped import Row
from knockon.support.wording import counted, listed

_BARS, _POINTS, _NAMED = 15, 1000, 6
_SHARES = ("output_lost", "downstream", "upstream", "own_output", "of_sector", "share")
_OF_ALL = "Share of all sales between firms"
_FAR_BEYOND = 1.5


def title(result: SupplyResult) -> str:
    by = result.options["by"]
    whose = "Whose" if by in (None, "id") else f"Which {by}'s"
    return f"{whose} stoppage costs most output"


def findings(result: SupplyResult, date: When) -> list[str]:
    scenarios, options = at(result.scenarios, date), result.options
    top, overview = (
        labelled(scenarios.head(3), "scenario").rows(named=True),
        at(result.overview, date).row(0, named=True),
    )
    sentences = [supply.worst(scenarios, options)]
    if top[0]["output_lost"] > 0:
        sentences += [*_directions(top[0]), *chains.findings(result, date), *_others(scenarios, top, result)]
    if overview.get("bank_buffer"):
        sentences.append(
            " ".join(supply.for_banks(scenarios, overview["bank_buffer"], options, partial(money, result)))
        )
    elif "firm_defaults" in scenarios.columns:
        sentences.append(f"In the first, {counted(top[0]['firm_defaults'], 'firm defaults', 'firms default')}.")
    if top[0]["output_lost"] > 0:
        sentences.append(_if_otherwise(overview, result))
    sentences.append(supply.assumed(options, has_defaults="firm_defaults" in scenarios.columns))
    if (estimated := scenarios.height - int(scenarios["exact"].sum())) and scenarios["exact"].head(EXACT_FIRST).all():
        checking = "" if options["verify"] else ", and --verify checks a sample"
        sentences.append(
            f"The first {EXACT_FIRST} are exact. Of the rest, the column exact marks {estimated:,} as estimates. They "
            f"should be within {ESTIMATED_WITHIN:.0%}{checking}."
        )
    return sentences + ([] if result.verification is None else _verified(result.verification))


def _directions(row: Row) -> list[str]:
    down, up = (max(row[side] - row["own_output"], 0.0) for side in ("downstream", "upstream"))
    down, up = (each if each > 1e-12 * row["output_lost"] else 0.0 for each in (down, up))
    if not down and not up:
        return []
    both = (
        " A firm that is hit both ways loses only the larger."
        if down + up > 1.01 * (row["output_lost"] - row["own_output"])
        else ""
    )
    return [
        f"Beyond its own loss, {percent(down) if down else 'nothing'} is lost downstream, for want of inputs, and "
        f"{percent(up) if up else 'nothing'} upstream, for want of orders.{both}"
    ]


def _others(scenarios: pl.DataFrame, top: list[Row], result: SupplyResult) -> list[str]:
    others = [f"{short(row['label'])} ({percent(row['output_lost'])})" for row in top[1:] if row["output_lost"] > 0]
    if not others:
        return []
    sentence = f"Next {'come' if len(others) > 1 else 'comes'} {listed(others)}."
    first = labelled(scenarios.head(_BARS), "scenario")
    row = first.sort("multiple", descending=True, nulls_last=True, maintain_order=True).row(0, named=True)
    if (row["multiple"] or 0) >= _FAR_BEYOND and row["scenario"] != top[0]["scenario"]:
        sentence += (
            f" Of the first {first.height}, {supply.named(row, result.options)} matters furthest beyond its size: it "
            f"costs {percent(row['output_lost'])}, or {supply.times(row['multiple'])} what it loses itself."
        )
    return [sentence]


def _if_otherwise(overview: Row, result: SupplyResult) -> str:
    """How far the first scenario hangs on σ."""
    firms, sectors = overview["firms"], overview["sectors"]
    if firms == sectors and math.isclose(overview["worst_if_replaceable"], overview["worst_if_irreplaceable"]):
        return (
            "Each firm is a sector of its own here, so none can replace another. Where a sector has many firms, that "
            "can change the answer tenfold."
        )
    own, other = percent(overview["worst_if_replaceable"]), percent(overview["worst_if_irreplaceable"])
    case = "no supplier could be replaced (--irreplaceable)"
    if result.options["irreplaceable"]:
        own, other, case = other, own, "other firms in its sector could replace one"
    return (
        f"{supply.replacement(result.options)} If {case}, the first would cost "
        f"{'about the same' if other == own else other}. This assumption can change the answer tenfold, and depends on "
        f"how finely sectors are drawn: here {counted(firms, 'firm')} are in {counted(sectors, 'sector')}."
    )


def _verified(table: pl.DataFrame) -> list[str]:
    settled = table.filter("settled")
    rerun = f"The plain rule was run on {counted(table.height, 'scenario')}"
    if settled.is_empty():
        return [f"{rerun}, and did not settle, so nothing is confirmed."]
    sentences = [rerun + ("." if settled.height == table.height else f", and settled in {settled.height:,}.")]
    if (exact := settled.filter("exact")).height:
        most = f"{exact['difference'].to_numpy().max():.1g}"
        sentences.append(f"The exact figures differ from it by at most {most}, where {EXACT_WITHIN:g} is allowed.")
    if (estimated := settled.filter(~pl.col("exact"))).height:
        most = percent(estimated["relative_difference"].to_numpy().max())
        sentences.append(f"The estimates differ by at most {most}, where {ESTIMATED_WITHIN:.0%} is allowed.")
    return [" ".join(sentences)]


def figures(result: SupplyResult) -> list[Figure]:
    scenarios = result.scenarios
    beyond = {side: (pl.col(side) - pl.col("own_output")).clip(0) for side in ("downstream", "upstream", "output_lost")}

    def first(dates: Dates) -> pl.DataFrame:
        return labelled(heads(scenarios, dates, _BARS), "scenario").with_columns(**beyond)

    def ranking(dates: Dates) -> Chart:
        parts = {"own_output": "lost by itself", "output_lost": "lost by others"}
        return charts.bars(charts.long_form(first(dates), parts), _OF_ALL, format="~%")

    def directions(dates: Dates) -> Chart:
        parts = {"downstream": "downstream: customers", "upstream": "upstream: suppliers"}
        return charts.bars(charts.long_form(first(dates), parts), _OF_ALL, side_by_side=True, format="~%")

    def history(dates: Dates) -> Chart:
        leaders = labelled(at(scenarios, dates[-1]).head(_NAMED), "scenario").select("scenario", part="label")
        long = leaders.join(
            scenarios.select("scenario", "date", value="output_lost"), on="scenario", maintain_order="left"
        )
        return charts.over_time(long.drop("scenario"), _OF_ALL, axis=charts.percent_axis())

    guide = "The second part of a bar is how far a stoppage matters beyond its size."
    shown = [Figure("ranking", "Output lost in each stoppage", guide, ranking)]
    if (scenarios["own_output"] > 0).sum() > _BARS:
        guide = f"Up to {_POINTS:,} that cost most. On the dashed line, nothing spreads. Both axes are logarithmic."
        shown.append(Figure("size", "What each costs, against its size", guide, partial(_against_size, scenarios)))
    if (scenarios["output_lost"] > scenarios["own_output"] * (1 + 1e-9)).any():
        guide = (
            "What others lose for want of inputs, and for want of orders. One that is hit both ways is in both bars."
        )
        shown.append(Figure("directions", "Downstream against upstream", guide, directions))
    shown += chains.figures(result) + _sector_figures(result) + _bank_figures(result)
    if len(dates_of(result)) > 1:
        shown.append(Figure("history", "The costliest over time", "Those that rank highest at the last date.", history))
    return shown


def _against_size(scenarios: pl.DataFrame, dates: Dates) -> Chart:
    rows = labelled(heads(scenarios, dates, _POINTS), "scenario").filter(pl.col("own_output") > 0)
    dots = rows.select("date", "label", x="own_output", value="output_lost", part=pl.lit(""))
    scale, axis = (
        alt.Scale(type="log", nice=False, padding=12),
        alt.Axis(format="~p", tickCount=5, labelOverlap=True, grid=False),
    )
    across = charts.across("What it loses itself, as a share of all sales between firms", scale=scale, axis=axis)
    drawn = charts.points(dots, across, charts.upward("Output lost in all", scale=scale, axis=axis))
    ends = dots.group_by("date", maintain_order=True).agg(x=pl.concat_list(pl.col("value").min(), pl.col("x").max()))
    line = charts.chart(ends.explode("x").with_columns(value="x")).mark_line(color=charts.GREY, strokeDash=[4, 4])
    in_logs = dots.with_columns(pl.col("x", "value").log10() - pl.col("x", "value").log10().min().over("date"))
    furthest = largest(heads(in_logs, dates, _BARS).with_columns(far=pl.col("value") - pl.col("x")), "far", 2)
    chosen = pl.concat([heads(in_logs, dates, 1), furthest.drop("far")]).unique(maintain_order=True)
    named = charts.apart(chosen, in_logs).drop("x", "value")
    names = charts.names_beside(named.join(dots, on=["date", "label"], nulls_equal=True, maintain_order="left"))
    return (
        drawn.mark_circle(size=48 if dots.height < 300 else 16, opacity=0.7) + line.encode(x="x:Q", y="value:Q") + names
    )


def _sector_figures(result: SupplyResult) -> list[Figure]:
    if (sectors := result.sector_losses) is None or sectors["sector"].n_unique() < 2:
        return []

    def draw(dates: Dates) -> Chart:
        top = heads(sectors, dates, _BARS).with_columns(
            label="sector", rest=(pl.col("output_lost") - pl.col("own_output")).clip(0)
        )
        parts = {"own_output": "lost by those that stop", "rest": "lost by others"}
        return charts.bars(charts.long_form(top, parts), _OF_ALL, format="~%")

    guide = f"The sectors that lose most in it{chains.before_halts(result)}."
    return [Figure("sectors", "Where the worst stoppage ends", guide, draw)]


def _for_banks(result: SupplyResult) -> pl.DataFrame:
    return largest(result.scenarios.with_columns(loss=supply.BANK_LOSS).filter(pl.col("loss") > 0), "loss")


def _bank_figures(result: SupplyResult) -> list[Figure]:
    if "scenario_loss" not in result.scenarios.columns or (costly := _for_banks(result)).is_empty():
        return []

    def draw(dates: Dates) -> Chart:
        top = labelled(heads(costly, dates, _BARS), "scenario")
        top = top.with_columns(missed=(pl.col("loss") - pl.col("loss_without_chains")).clip(0))
        parts = {"loss_without_chains": "found by a credit model", "missed": "only through supply chains"}
        return charts.bars(charts.long_form(top, parts), in_unit(result, "Banks' loss"), format=",~r")

    guide = "A credit model lets only the firms that stop default. Both parts include the contagion that follows."
    return [Figure("banks", "What a credit model would miss", guide, draw)]


def _in_percent(table: pl.DataFrame) -> pl.DataFrame:
    return table.with_columns(pl.selectors.by_name(*_SHARES, require_all=False) * 100)


def listings(result: SupplyResult) -> list[Listing]:
    by = result.options["by"]
    who = {"scenario": by.capitalize() if by else "Id", "name": "Name"}
    ranking = who | {"output_lost": "Output lost, %", "multiple": "Times its own", "downstream": "Downstream, %"}
    ranking |= {"upstream": "Upstream, %", "firm_defaults": "Firms that default"}
    ranking |= {} if result.scenarios["exact"].all() else {"exact": "Exact"}
    shown = [Listing("Ranking", _in_percent(result.scenarios), ranking, in_terminal=True)]
    if "scenario_loss" in result.scenarios.columns:
        losses = who | {"loss": "Banks' loss", "loss_without_chains": "Without supply chains"}
        losses |= {
            "contagion_loss": "Contagion",
            "firm_defaults": "Firms that default",
            "bank_defaults": "Banks that fail",
        }
        shown.append(Listing("The costliest for banks", _for_banks(result), losses, in_terminal=True))
    if result.chains is not None:
        steps = headings("side step id name sector", source="Through", need="Input", share="Loses, %")
        shown.append(Listing("The chains of the worst stoppage", _in_percent(result.chains), steps))
    return shown
