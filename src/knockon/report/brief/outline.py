"""Putting the topics together."""

from collections import Counter

from knockon.report.brief.actions import what_changed, what_would_help
from knockon.report.brief.assumptions import assumptions
from knockon.report.brief.exposure import exposure, headline, key_figures, scenario_in_words
from knockon.report.brief.facts import Facts, day
from knockon.report.brief.no_scenario import without_a_scenario
from knockon.report.brief.runs import in_a_run
from knockon.report.brief.supply import along_supply_chains
from knockon.report.brief.who import already_in_breach, who_breaches, who_matters
from knockon.report.parts import at
from knockon.report.phrases import noun
from knockon.report.ratios import ratio_in_words
from knockon.report.standing import alerts
from knockon.report.summary import Summary
from knockon.results.result import Result, record_of
from knockon.support.wording import counted, listed

_LONGEST_DOUBT = 320


def summarise(study: Result) -> Summary:
    facts = Facts(study)
    standing, scenario = alerts(facts.assumed, facts.date, in_brief=True), facts.scenario
    if scenario is None or not scenario.table("banks")["stress"].count():
        topics = [*in_a_run(facts, leads=True), *along_supply_chains(facts, leads=True), without_a_scenario(facts)]
        return Summary(_scope(facts), _marks(study), topics, assumptions(facts), [], standing)
    ratio = f" The capital ratio is {ratio_in_words(scenario.low)}." if scenario.has_ratios else ""
    topics = [each(facts, scenario) for each in (exposure, who_breaches, who_matters, what_changed, what_would_help)]
    topics[3:3] = [*in_a_run(facts), *along_supply_chains(facts)]
    return Summary(
        f"{scenario_in_words(facts, scenario)} {_scope(facts)}{ratio}",
        _marks(study),
        [topic for topic in topics if topic.paragraphs],
        assumptions(facts),
        [] if facts.doubts else key_figures(facts, scenario),
        [*standing, *already_in_breach(facts, scenario), *_doubted(facts.doubts)],
        "" if facts.doubts else headline(facts, scenario),
    )


def _doubted(doubts: list[str]) -> list[str]:
    if not doubts:
        return []
    first = doubts[0] if len(doubts[0]) <= _LONGEST_DOUBT else f"{doubts[0][:_LONGEST_DOUBT]}…"
    more = f" The report has {counted(len(doubts) - 1, 'more such warning')}." * (len(doubts) > 1)
    return [f"Quote no figure from this brief until the data is checked. {first}{more}"]


def _scope(facts: Facts) -> str:
    counts, left_out = Counter(dict.fromkeys(map(noun, facts.options["layers"]), 0)), Counter[str]()
    for layer, count in at(facts.study.parts["check"].layers, facts.date).select("layer", "agents").rows():
        counts[noun(layer)] += count
    if (gone := facts.table("check", "left_out")) is not None:
        counts.update(map(noun, gone["layer"]))
    if facts.options["insolvent"] == "drop" and (weak := facts.assumed.no_buffer) is not None:
        for layer, count in at(weak, facts.date).select("layer", "agents").rows():
            left_out[noun(layer)] += count
    counts -= left_out
    other = "other " if len(counts) > 1 else ""
    who = listed([counted(count, other + kind if kind == noun("") else kind) for kind, count in counts.items()])
    unit = "" if facts.study.options.get("unit") else " Amounts are in the data’s own unit."
    without = listed([counted(count, kind) for kind, count in sorted(left_out.items())])
    without = without and f" It leaves out {without} whose buffer is already gone, or is not known."
    return f"This covers {who}{f', at {day(facts.date)}' if facts.date else ''}.{without}{unit}"


def _marks(study: Result) -> list[str]:
    made_by = record_of(study).data_made_by or {}
    marks = ["Synthetic data" if made_by.get("synthetic") else "Confidential"]
    if study.options.get("anonymise"):
        marks = ["Anonymised", *(mark for mark in marks if mark != "Confidential")]
    return [*marks, "Estimated network"] if made_by.get("command") == "reconstruct" else marks
