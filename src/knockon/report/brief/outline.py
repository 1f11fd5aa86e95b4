"""Putting the topics together."""

from collections import Counter
from dataclasses import replace

from knockon.report.brief.actions import what_changed, what_would_help
from knockon.report.brief.assumptions import assumptions
from knockon.report.brief.exposure import exposure, key_figures
from knockon.report.brief.facts import Facts, day
from knockon.report.brief.who import who_is_fragile, who_matters
from knockon.report.phrases import noun
from knockon.report.standing import alerts
from knockon.report.summary import Summary, Topic
from knockon.results.result import Result, record_of
from knockon.support.wording import counted, listed

_MOST_CHARTS = 4


def summarise(study: Result) -> Summary:
    facts = Facts(study)
    others = (who_matters, who_is_fragile, what_changed, what_would_help) if facts.has_buffers else ()
    topics = [each(facts) for each in (exposure, *others)]
    topics = _with_spare_charts([topic for topic in topics if topic.paragraphs])
    standing = alerts(study, facts.date, with_flags=False)
    return Summary(_scope(facts), _marks(study), topics, assumptions(facts), key_figures(facts), standing)


def _with_spare_charts(topics: list[Topic]) -> list[Topic]:
    room, filled = _MOST_CHARTS - sum(len(topic.charts) for topic in topics), list[Topic]()
    for topic in reversed(topics):  # a topic with no chart of its own comes last
        filled.insert(0, replace(topic, charts=[*topic.charts, *topic.spare[:room]], spare=()))
        room -= len(topic.spare[:room])
    return filled


def _scope(facts: Facts) -> str:
    counts: Counter[str] = Counter()
    for layer, count in facts.counts.items():
        counts[noun(layer)] += count
    other = "other " if len(counts) > 1 else ""
    who = listed([counted(count, other + kind if kind == noun("") else kind) for kind, count in counts.items()])
    unit = "" if facts.study.options.get("unit") else " Amounts are in the data’s own unit."
    gone = facts.table("check", "left_out")
    kinds = Counter[str]() if gone is None else Counter(map(noun, gone["layer"]))
    left_out = listed([counted(count, kind) for kind, count in sorted(kinds.items())])
    left_out = left_out and f" It leaves out {left_out} whose buffer is already gone, or is not known."
    return f"This covers {who}{f', at {day(facts.date)}' if facts.date else ''}.{left_out}{unit}"


def _marks(study: Result) -> list[str]:
    made_by = record_of(study).data_made_by or {}
    marks = ["Synthetic data" if made_by.get("synthetic") else "Confidential"]
    if study.options.get("anonymise"):
        marks = ["Anonymised", *(mark for mark in marks if mark != "Confidential")]
    return [*marks, "Estimated network"] if made_by.get("command") == "reconstruct" else marks
