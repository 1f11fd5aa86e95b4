import polars as pl

from knockon.analyses.reverse import ANY_SHOCK, ReverseResult
from knockon.report.lazy import Chart, charts
from knockon.report.parts import Dates, Figure, Listing, When, at, headings, heads, labelled
from knockon.report.phrases import RISK_UNIT, agents_of, number, percent, tied
from knockon.support.wording import counted, listed


def title(result: ReverseResult) -> str:
    return f"What it takes to reach a systemic risk of {result.options['target']:g}"


def findings(result: ReverseResult, date: When) -> list[str]:
    groups, by = labelled(at(result.scenarios, date).head(1000), "scenario"), result.options["by"]
    if groups.is_empty():
        return [f"No agent has a {by} at this date."]
    top, reaching = groups.row(0, named=True), int(at(result.scenarios, date)["reached"].sum())
    if top["level"] == 0:
        return ["The target is reached already, with no further shock."]
    if top["reached"]:
        size = "Any shock, however small," if top["level"] <= 2 * ANY_SHOCK else f"A shock of {percent(top['level'])}"
        sentence = (
            f"{size} to the {by} {top['label']} is enough. "
            f"{reaching:,} of {counted(at(result.scenarios, date).height, 'group')} can reach the target alone."
        )
    else:
        sentence = f"No shock to one {by} reaches the target."
        if (risk := top["systemic_risk"]) > 0:
            sentence += f" {top['label']} comes nearest{tied(groups['systemic_risk'], risk)}, at {number(risk)}."
    defaults = labelled(at(result.defaults, date), "id")
    if defaults.is_empty():
        return [sentence, "No small set of defaults was found that reaches it."]
    return [
        sentence,
        "The smallest set of defaults found that reaches it has "
        f"{counted(defaults.height, agents_of(result.options['layers']))}: "
        f"{listed(defaults['label'].to_list(), most=5)}.",
    ]


def figures(result: ReverseResult) -> list[Figure]:
    reached = result.scenarios.filter("reached")

    def levels(dates: Dates) -> Chart:
        top = labelled(heads(reached, dates, 20), "scenario")
        return charts.bars(
            top.select("date", "label", value="level"), "Smallest shock (share of each member's buffer)", format="~%"
        )

    def growth(dates: Dates) -> Chart:
        rows = labelled(heads(result.defaults, dates, 25), "id").select(
            "date", label="+ " + pl.col("label"), value="systemic_risk"
        )
        return charts.bars(rows, f"Systemic risk ({RISK_UNIT})") + charts.rule_at(result.options["target"], "x")

    shown = []
    if reached.height:
        guide = "A shorter bar is a group that needs less. Those that cannot reach it are left out."
        shown.append(Figure("levels", "The smallest shock that reaches the target", guide, levels))
    if result.defaults.height:
        guide = "Each bar adds one default to those above it. The dashed line is the target."
        shown.append(Figure("defaults", "A small set of defaults that reaches it", guide, growth))
    return shown


def listings(result: ReverseResult) -> list[Listing]:
    columns = {
        "scenario": result.options["by"].capitalize(),
        **headings("name reached", level="Smallest shock", systemic_risk="Risk there, or at most"),
    }
    return [Listing("Groups", result.scenarios, columns, in_terminal=True)]
