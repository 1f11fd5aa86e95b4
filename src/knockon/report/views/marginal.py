from functools import partial

import polars as pl

from knockon.analyses.marginal import MarginalResult
from knockon.report.lazy import Chart, charts
from knockon.report.losses import has_amounts
from knockon.report.parts import Dates, Figure, Listing, When, at, first, headings, heads, labelled, largest
from knockon.report.phrases import RISK_UNIT, agents_of, mean_count, money, number, percent, tied
from knockon.support.wording import counted


def title(result: MarginalResult) -> str:
    return "Which exposures and buffers matter most"


def _buffers(result: MarginalResult) -> pl.DataFrame:
    """Ranked by the fall in all stress, since less systemic risk is no gain where the shock itself takes its place."""
    agents, slopes = result.agents, pl.selectors.ends_with("_per_buffer")
    if result.scenarios["scenario"].n_unique() > 1:
        agents = agents.group_by(~slopes & ~pl.selectors.by_name("scenario"), maintain_order=True).agg(slopes.mean())
    slope = pl.col("total_per_buffer" if "total_per_buffer" in agents.columns else "risk_per_buffer")
    return largest(agents.filter(slope < 0).with_columns(fall=-slope), "fall")


def findings(result: MarginalResult, date: When) -> list[str]:
    scenarios = at(result.scenarios, date)
    risk = float(scenarios["systemic_risk"].to_numpy().mean())
    if scenarios.height == 1:
        shock = f"For the shock ({scenarios['scenario'][0]})"
    else:
        shock = f"Averaged over {counted(scenarios.height, 'scenario')}"
    sentences = [*_fallen(result, date), f"{shock}, systemic risk is {number(risk)}."]
    if result.cuts is not None:
        sentences.append(_best_cut(result, at(result.cuts, date), risk))
    if result.risk_weights is not None and (weights := at(result.risk_weights, date).drop_nulls("risk_weight")).height:
        weights = weights.filter(by=weights["by"][0])
        high, low = weights.row(0, named=True), weights.row(-1, named=True)
        if f"{high['risk_weight']:.2f}" != f"{low['risk_weight']:.2f}":
            sentences.append(
                f"A unit lent to {high['group']} brings {high['risk_weight']:.2f} times the average risk, "
                f"and one lent to {low['group']} {low['risk_weight']:.2f} times."
            )
    buffers = at(_buffers(result), date)
    if agent := first(labelled(buffers, "id"), date):
        sentences.append(
            f"One more unit of buffer does most good at {agent['label']}{tied(buffers['fall'], agent['fall'])}."
        )
    return sentences


def _fallen(result: MarginalResult, date: When) -> list[str]:
    scenarios, agents = at(result.scenarios, date), at(result.summary, date)["agents"][0]
    if not has_amounts(result):
        return []
    direct, further = scenarios.select("direct_defaults", "defaults").mean().row(0)
    if direct == agents:
        return ["Everybody defaults at once, which leaves nothing to spread. No cut can help with that."]
    if direct + further == 0:
        return []
    noun = agents_of(result.options["layers"]).capitalize()
    average = ", on average" if scenarios.height > 1 else ""
    counts = f"{mean_count(direct)} at once and {mean_count(further)} more through the network"
    return [f"{noun}s in default{average}: {counts}, of {agents:,}."]


def _best_cut(result: MarginalResult, tried: pl.DataFrame, risk: float) -> str:
    cuts = tried.filter(pl.col("exact_fall") > 0)
    if cuts.is_empty():
        return "No cut of one exposure was found that lowers it."
    cut = cuts.row(0, named=True)
    fall = percent(cut["exact_fall"] / risk) if risk > 0 else number(cut["exact_fall"])
    sentence = (
        f"that of {cut['creditor_label']} to {cut['debtor_label']}"
        f"{tied(cuts['exact_fall'], cut['exact_fall'])}: "
        f"taking {money(result, cut['cut'])} off it lowers the risk by {fall}."
    )
    if cut.get("proven"):
        return f"The best exposure to cut is {sentence}"
    return f"Not every exposure could be tried. The best found to cut is {sentence}"


def figures(result: MarginalResult) -> list[Figure]:
    def cuts(best: pl.DataFrame, dates: Dates) -> Chart:
        rows = heads(best, dates, 10).with_columns(label=pl.format("{} → {}", "creditor", "debtor"))
        long = charts.long_form(
            rows, {"exact_fall": "recomputed exactly", "estimated_fall": "estimated from the slope"}
        )
        return charts.bars(long, f"Fall in systemic risk ({RISK_UNIT})", side_by_side=True)

    shown = []
    if result.cuts is not None and result.cuts.height:
        guide = "Creditor → debtor. The two bars differ where the cut changes who defaults, or weakens a loop."
        shown.append(Figure("cuts", "The best exposures to cut", guide, partial(cuts, result.cuts)))
    if result.risk_weights is not None and result.risk_weights["risk_weight"].count():
        weights = result.risk_weights.select("date", label="group", value="risk_weight")
        shown.append(
            Figure(
                "risk_weights",
                "Relative systemic risk weights",
                "Past the dashed line, a loan brings more risk than the average loan, for this shock.",
                lambda dates: (
                    charts.bars(heads(weights, dates, 20), "Risk per unit lent (average = 1)") + charts.rule_at(1, "x")
                ),
            )
        )
    return shown


def listings(result: MarginalResult) -> list[Listing]:
    cuts = {
        "creditor_label": "Creditor",
        "debtor_label": "Debtor",
        **headings("cut exact_fall estimated_fall risk_after"),
    }
    return [
        *([] if result.cuts is None else [Listing("The best exposures to cut", result.cuts, cuts, in_terminal=True)]),
        Listing(
            "Where a unit of buffer does most",
            _buffers(result),
            headings("id name layer buffer risk_per_buffer total_per_buffer"),
        ),
    ]
