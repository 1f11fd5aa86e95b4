import polars as pl

from knockon.analyses.marginal import MarginalResult
from knockon.report.lazy import Chart, charts
from knockon.report.parts import Dates, Figure, Listing, When, at, first, headings, heads, labelled, largest
from knockon.report.phrases import RISK_UNIT, number, percent
from knockon.support.wording import counted


def title(result: MarginalResult) -> str:
    return "Which exposures and buffers matter most"


def _buffers(result: MarginalResult) -> pl.DataFrame:
    agents = result.agents
    if result.scenarios["scenario"].n_unique() > 1:
        agents = agents.group_by(pl.exclude("scenario", "risk_per_buffer"), maintain_order=True).agg(
            pl.col("risk_per_buffer").mean()
        )
    return largest(agents.filter(pl.col("risk_per_buffer") < 0).with_columns(fall=-pl.col("risk_per_buffer")), "fall")


def findings(result: MarginalResult, date: When) -> list[str]:
    scenarios = at(result.scenarios, date)
    risk = float(scenarios["systemic_risk"].to_numpy().mean())
    shock = (
        f"For the shock {scenarios['scenario'][0]}"
        if scenarios.height == 1
        else f"Averaged over {counted(scenarios.height, 'scenario')}"
    )
    sentences = [f"{shock}, systemic risk is {number(risk)}."]
    if cut := first(result.cuts, date):
        sentences[0] += (
            f" The best exposure to cut is that of {cut['creditor_label']} to {cut['debtor_label']}: taking "
            f"{number(cut['cut'])} off it lowers the risk by "
            f"{percent(cut['exact_fall'] / risk) if risk else number(cut['exact_fall'])}."
        )
    if result.risk_weights is not None and (weights := at(result.risk_weights, date).drop_nulls().head(50)).height > 1:
        high, low = (
            weights.filter(by=weights["by"][0]).row(0, named=True),
            weights.filter(by=weights["by"][0]).row(-1, named=True),
        )
        sentences.append(
            f"A unit lent to {high['group']} brings {high['risk_weight']:.2f} times the average risk, "
            f"and one lent to {low['group']} {low['risk_weight']:.2f} times."
        )
    if agent := first(labelled(_buffers(result), "id"), date):
        sentences.append(f"One more unit of buffer does most good at {agent['label']}.")
    return sentences


def figures(result: MarginalResult) -> list[Figure]:
    def cuts(dates: Dates) -> Chart:
        rows = heads(result.cuts, dates, 10).with_columns(label=pl.format("{} → {}", "creditor", "debtor"))
        long = charts.long_form(
            rows, {"exact_fall": "recomputed exactly", "estimated_fall": "estimated from the slope"}
        )
        return charts.bars(long, f"Fall in systemic risk ({RISK_UNIT})", side_by_side=True)

    shown = []
    if result.cuts.height:
        guide = "Creditor → debtor. The two bars differ where the cut changes who defaults, or weakens a loop."
        shown.append(Figure("cuts", "The best exposures to cut", guide, cuts))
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
        Listing("The best exposures to cut", result.cuts, cuts, in_terminal=True),
        Listing("Where a unit of buffer does most", _buffers(result), headings("id name layer buffer risk_per_buffer")),
    ]
