import polars as pl

from knockon.analyses.study import StudyResult
from knockon.report.losses import TELL_APART, saturation
from knockon.report.parts import Figure, Listing, When, at, dates_of, headings, labelled, view_of
from knockon.report.phrases import number, percent

# The analyses whose first sentences open the report.
_HEADLINES = ("rank", "sectors", "simulate", "compare", "sweep", "rates")


def title(result: StudyResult) -> str:
    return "Financial stability study"


def findings(result: StudyResult, date: When) -> list[str]:
    parts = result.parts
    sentences = view_of(parts["check"]).findings(parts["check"], date)[:2]
    for name in _HEADLINES:
        if name in parts and date in dates_of(parts[name]):
            sentences += view_of(parts[name]).findings(parts[name], date)[:1]
            if name in ("rank", "sectors"):
                sentences += saturation(parts[name], date, at(parts[name].scenarios, date), TELL_APART)
    # Where each sector is one agent, the two rankings say the same.
    sentences = list({sentence.replace("the sector ", ""): sentence for sentence in sentences}.values())
    if (undone := result.analyses.filter(pl.col("status") != "done").height) > 0:
        return [
            *sentences,
            *_changes(result, date),
            f"Not run: {undone} of {result.analyses.height} analyses. The table below says why.",
        ]
    return sentences + _changes(result, date)


def _changes(result: StudyResult, date: When) -> list[str]:
    dates = dates_of(result)
    if date == dates[0] or "rank" not in result.parts:
        return []
    before, ranked = dates[dates.index(date) - 1], result.parts.get("sectors", result.parts["rank"])
    radii = [at(ranked.summary, when)["spectral_radius"][0] for when in (before, date)]
    both = at(ranked.scenarios, date).join(
        at(ranked.scenarios, before).select("scenario", earlier="systemic_risk"), on="scenario"
    )
    sentence = f"Since {before}, the spectral radius went from {radii[0]:.3f} to {radii[1]:.3f}"
    if both.height and (both["systemic_risk"] - both["earlier"]).abs().sum() <= 1e-12 * float(both["earlier"].sum()):
        return [f"{sentence}, and no default's systemic risk changed."]
    if both.height and (earlier := both["earlier"].sum()) > 0:
        change = float(both["systemic_risk"].sum()) / float(earlier) - 1
        mover = labelled(both.top_k(1, by=(pl.col("systemic_risk") - pl.col("earlier")).abs()), "scenario").row(
            0, named=True
        )
        sentence += (
            f", and the mean risk of a {'sector' if 'sectors' in result.parts else 'single'} default "
            f"{'fell' if change < 0 else 'rose'} by "
            f"{percent(abs(change))}. {mover['label']} moved most, "
            f"from {number(mover['earlier'])} to {number(mover['systemic_risk'])}"
        )
    return [sentence + "."]


def figures(result: StudyResult) -> list[Figure]:
    return []


def listings(result: StudyResult) -> list[Listing]:
    undone = result.analyses.filter(pl.col("status") != "done")
    return [Listing("Not run", undone, headings("analysis status reason"), by_date=False, in_terminal=True, whole=True)]
