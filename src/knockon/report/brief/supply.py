"""Which firm's stoppage would matter most."""

from knockon.report import supply
from knockon.report.brief.facts import BARS, Facts, with_labels
from knockon.report.phrases import percent
from knockon.report.plots import Bar, Bars
from knockon.report.summary import Topic


def along_supply_chains(facts: Facts, leads: bool = False) -> list[Topic]:
    """It has a chart only where it `leads`, since a brief with a scenario has no room for one."""
    scenarios, overview = facts.table("supply", "scenarios"), facts.row("supply", "overview")
    if scenarios is None or overview is None:
        return []
    options = facts.study.parts["supply"].options
    sentences = [supply.worst(scenarios, options)]
    if not options["irreplaceable"] and (other := percent(overview["worst_if_irreplaceable"])) != percent(
        scenarios["output_lost"][0]
    ):
        sentences.append(f"If no supplier could be replaced, it would cost {other}.")
    if overview.get("bank_buffer"):
        of_banks = supply.for_banks(scenarios, overview["bank_buffer"], options, facts.money)
        sentences += of_banks if leads else of_banks[:2]
    top = with_labels(scenarios.head(BARS).filter(scenarios["output_lost"].head(BARS) > 0), "scenario")
    bars = [Bar.from_zero(row["label"], percent(row["output_lost"]), row["output_lost"]) for row in top]
    charts = [Bars("Output lost if each stops", "Share of all sales between firms", bars)] * (leads and len(bars) > 1)
    heading = (
        "Whose stoppage would cost most?" if leads else "Apart from this scenario, whose stoppage would cost most?"
    )
    return [Topic(heading, [" ".join(sentences)], charts, leads)]
