import polars as pl

from knockon.analyses.study import StudyResult
from knockon.report.brief.outline import summarise
from knockon.report.parts import Figure, Listing, When, headings, view_of
from knockon.report.summary import Summary
from knockon.running.brief_scenario import SCENARIO


def title(result: StudyResult) -> str:
    return "Financial stability study"


def summary(result: StudyResult) -> Summary:
    return summarise(result)


def findings(result: StudyResult, date: When) -> list[str]:
    told = summarise(result)
    sentences = [
        *filter(None, [told.headline]),
        told.scope,
        *(paragraph for topic in told.topics for paragraph in topic.paragraphs),
    ]
    if SCENARIO not in result.analyses["analysis"] and (ranked := result.parts.get("rank")) is not None:
        sentences += view_of(ranked).findings(ranked, date)[:1]
    if (undone := result.analyses.filter(pl.col("status") != "done").height) > 0:
        sentences.append(f"Not run: {undone} of {result.analyses.height} analyses. The table below says why.")
    return sentences


def figures(result: StudyResult) -> list[Figure]:
    return []


def listings(result: StudyResult) -> list[Listing]:
    undone = result.analyses.filter(pl.col("status") != "done")
    return [Listing("Not run", undone, headings("analysis status reason"), by_date=False, in_terminal=True, whole=True)]
