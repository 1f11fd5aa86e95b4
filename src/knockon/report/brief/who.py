"""Who matters most, and who is most fragile."""

import polars as pl

from knockon.report.brief.facts import BARS, Facts, with_labels
from knockon.report.losses import STARTS_IN_DEFAULT
from knockon.report.parts import at, largest
from knockon.report.phrases import percent, tied, with_places
from knockon.report.ratios import of_those_hurt
from knockon.report.summary import Bar, Bars, Topic
from knockon.results.measures.hardest_default import hardest
from knockon.support.untyped import Row
from knockon.support.wording import counted, listed

_NAMED = 3


def who_matters(facts: Facts) -> Topic:
    paragraphs, charts = list[str](), list[Bars]()
    sectors, singles = (facts.costs(part) for part in ("sectors", "rank"))
    banks, kind = facts.table("rank", "banks"), facts.anyone
    if singles is not None and sectors is not None and banks is not None and sectors["direct_defaults"].max() == 1:
        # Each firm stands for a whole sector, so it would only be named twice.
        singles, kind = singles.filter(pl.col("scenario").is_in(banks["id"].implode())), facts.one
    for costs, what, others in ((sectors, "sector", ""), (singles, kind, "other ")):
        if costs is None or costs.is_empty():
            continue
        title = "Sectors that matter most" if what == "sector" else "Single failures that matter most"
        if facts.collapses and costs["first_round"].max():
            sentence, chart = _by_first_round(costs, what, title)
            paragraphs.append(
                ("" if charts else "Since the ends are so alike, we compare what happens at once. ") + sentence
            )
            charts.append(chart)
            continue
        if not (top := _hardest_first(costs)):
            paragraphs.append(f"No one {what}’s failure would cost {others}{facts.many} anything.")
            continue
        sentence = (
            f"The {what} whose failure would hit {others}{facts.many} hardest is {top[0]['label']}"
            f"{tied(costs['share'], top[0]['share'])}: {percent(top[0]['share'])} of their buffers."
        )
        paragraphs.append(sentence + _next(top))
        guide = f"Share of {others}{facts.many}’ buffers lost if it fails"
        charts.append(Bars(title, guide, _bars(top)))
    return Topic("Who matters most?", [*_not_ranked(facts), *paragraphs] if paragraphs else [], charts)


def _not_ranked(facts: Facts) -> list[str]:
    if facts.study.options["insolvent"] != "drop" or facts.weak.is_empty() or not facts.weak["owes"].sum():
        return []
    owing = facts.weak.filter(pl.col("owes") > 0)
    names = listed([row["label"] for row in with_labels(owing.head(_NAMED), "id")], int(owing["agents"].sum()))
    whose = "whose failure" if owing["agents"].sum() == 1 else "whose failures"
    return [f"What follows leaves out {names}, {whose} would put {facts.money(float(owing['owes'].sum()))} at stake."]


def _hardest_first(costs: pl.DataFrame) -> list[Row]:
    """A tie is settled as it is for the failure that the study follows."""
    first = costs[hardest(costs)]
    rest = largest(costs.filter(pl.col("scenario") != first["scenario"][0]), "share", BARS - 1)
    return with_labels(pl.concat([first, rest]).filter(pl.col("share") > 0), "scenario")


def _by_first_round(costs: pl.DataFrame, what: str, title: str) -> tuple[str, Bars]:
    costs = costs.with_columns(share=pl.col("first_round") / pl.col("first_round").max()).filter(pl.col("share") > 0)
    top = with_labels(largest(costs, "share", BARS), "scenario")
    sentence = (
        f"The {what} whose failure passes on most stress at once is {top[0]['label']}{tied(costs['share'], 1.0)}."
    )
    return sentence + _next(top, " as much"), Bars(
        title, "Stress passed on at once, as a share of the most", _bars(top)
    )


def _bars(top: list[Row]) -> list[Bar]:
    return [Bar(row["label"], percent(row["share"]), row["share"]) for row in top]


def _next(top: list[Row], of_what: str = "") -> str:
    """Nothing after a tie, since those who come next are no less."""
    others = [f"{row['label']} ({percent(row['share'])}{of_what})" for row in top[1:_NAMED]]
    if tied(pl.Series([row["share"] for row in top]), top[0]["share"]):
        return ""
    return f" Next {'come' if others[1:] else 'comes'} {listed(others)}." if others else ""


def who_is_fragile(facts: Facts) -> Topic:
    heading, banks = f"Which {facts.many} are most fragile?", facts.table(facts.ranking, "banks")
    lowest, spare = _lowest_ratios(facts)
    if banks is None:
        return Topic(heading, lowest, spare=spare)
    banks = banks.with_columns(share=pl.col("vulnerability_index") / 100).filter(pl.col("share") > 0)
    failures = "sector failure" if facts.ranking == "sectors" else "failure"
    if not (top := with_labels(largest(banks, "share", BARS), "id")):
        return Topic(heading, [f"No bank loses anything in any {failures} tested."])
    first, count = top[0], top[0]["scenarios"]
    over = f"In the one {failures} that could reach it, it loses"
    if count > 1:
        over = (
            f"Over {counted(count, failures)}{'' if facts.ranking == 'sectors' else ' of others'}, it loses on average"
        )
    times = "is brought down" if first["hazard"] else "stays standing"
    if first["hazard"] and count > 1:
        times += " in all of them" if first["hazard"] == count else f" in {first['hazard']:,}"
    the = "Of those with a buffer, the" if facts.weak.height else "The"
    sentence = (
        f"{the} most fragile bank is {first['label']}{tied(banks['share'], first['share'])}. {over} "
        f"{percent(first['share'])} of its buffer, and {times}.{_next(top)}"
    )
    chart = Bars("The most fragile banks", f"Share of its own buffer lost, on average over the {failures}s", _bars(top))
    return Topic(heading, [sentence, *lowest], [chart], spare)


def _lowest_ratios(facts: Facts) -> tuple[list[str], list[Bars]]:
    if facts.worst is None or facts.members(facts.followed) is None:
        return [], []
    if (members := of_those_hurt(facts.study.parts[facts.followed], "agents")) is None:
        return [], []
    has_failed = facts.study.options["insolvent"] == "fail"  # for weak banks, which have no stress
    is_hit = ~STARTS_IN_DEFAULT.fill_null(has_failed) & (pl.col("ratio_after") < pl.col("ratio_before"))
    hit = at(members, facts.date).filter(is_hit, layer=facts.layer)
    if not (top := with_labels(largest(hit.with_columns(low=-pl.col("ratio_after")), "low", BARS), "id")):
        return [], []
    texts = [with_places(row["ratio_before"], row["ratio_after"]) for row in top]
    sentence = (
        f"Of the {facts.many} hit by {facts.event}, {top[0]['label']}{tied(hit['ratio_after'], top[0]['ratio_after'])} "
        f"would have the lowest capital ratio: {texts[0][1]}, down from {texts[0][0]}."
    )
    bars = [Bar(row["label"], " → ".join(text), row["ratio_after"]) for row, text in zip(top, texts, strict=True)]
    return [sentence], [Bars("The lowest capital ratios", f"After {facts.worst['label']} fails", bars)]
