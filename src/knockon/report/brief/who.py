"""Who breaches in the scenario, and on whom the banks lose."""

import polars as pl

from knockon.report.brief.capital_charts import against_their_minimum
from knockon.report.brief.facts import BARS, Facts, with_labels
from knockon.report.losses import saturated
from knockon.report.parts import labelled, largest
from knockon.report.phrases import as_ratio, percent, short, tied, with_places
from knockon.report.plots import Bar, Bars, Mark
from knockon.report.projection import Projected, in_year, names
from knockon.report.summary import Topic
from knockon.results.measures.hardest_default import hardest, with_shares
from knockon.running.brief_scenario import FAILURES, RANGE
from knockon.support.wording import capitalised, counted, listed

_NAMED = 3


def already_in_breach(facts: Facts, scenario: Projected) -> list[str]:
    """Those that still have a buffer. The others have an alert of their own."""
    banks = facts.sound(scenario.standing.filter(breach="before"))
    if banks.height == 1:
        row = banks.row(0, named=True)
        ratio, minimum = with_places(row["ratio_before"], row["minimum_ratio"])
        state = "at" if ratio == minimum else "below"
        return [
            f"{short(row['label'])} is {state} its minimum before any shock: "
            f"its capital ratio is {ratio} against {minimum}."
        ]
    return [
        f"{counted(banks.height, facts.one)} are at or below their minimum before any shock: {names(banks)}."
    ] * bool(banks.height)


def who_breaches(facts: Facts, scenario: Projected) -> Topic:
    banks, other = facts.sound(scenario.troughs), facts.other
    has_minimum = banks["minimum_ratio"].count() > 0
    ours = [*(_breaches(facts, scenario, banks, other) if has_minimum else []), _failures(facts, scenario, other)]
    paragraphs = [" ".join(ours), *_over_the_cases(facts, banks, has_minimum)] if banks.height else []
    if odd := facts.in_doubt.height:
        are, their = ("is", "its") if odd == 1 else ("are", "their")
        why = f"{names(facts.in_doubt)} {are} left out here, since the report has a warning about {their} figures."
        paragraphs[:1] = [" ".join([why, *paragraphs[:1]])]
    charts = against_their_minimum(facts.sound(scenario.at_troughs()), facts.one)
    return Topic(f"Which {facts.many} are most fragile?", paragraphs, charts, leads=True)


def _breaches(facts: Facts, scenario: Projected, banks: pl.DataFrame, other: str) -> list[str]:
    banks = banks.drop_nulls(["lowest_ratio", "minimum_ratio"])
    levels = banks["minimum_ratio"].unique()
    minimum = f"the minimum of {100 * levels[0]:.4g}%" if len(levels) == 1 else "{} own minimum"
    if (breaching := banks.drop_nulls("breach")).is_empty():
        row, room = banks.row(0, named=True), banks["lowest_ratio"] - banks["minimum_ratio"]
        nearest = f"{short(row['label'])}{tied(room, room[0])} comes nearest, at {as_ratio(row['lowest_ratio'], 1)}"
        return [f"No {other}{facts.one} breaches {minimum.format('its')}.", f"{nearest}{in_year(row['lowest_year'])}."]
    already, new = breaching.filter(breach="before"), breaching.filter(pl.col("breach") != "before")
    when = [f"{names(already)} already"] * bool(already.height)
    when += [scenario.by_year(new, "breach_year")] * bool(new.height)
    verb = f"breaches {minimum.format('its')}" if breaching.height == 1 else f"breach {minimum.format('their')}"
    count = f"Of {counted(banks.height, other + facts.one)}, {breaching.height:,}"
    if breaching.height == banks.height:
        count = (
            f"All {counted(banks.height, other + facts.one)}" if banks.height > 1 else f"The only {other}{facts.one}"
        )
    told = [f"{count} {verb}: {'; '.join(when)}."]
    if (late := new.filter(breach="contagion")).height == breaching.height:
        told.append("That is only through contagion.")
    elif late.height:
        told.append(f"For {names(late)}, that is only through contagion.")
    return told


def _failures(facts: Facts, scenario: Projected, other: str) -> str:
    fallen = facts.sound(scenario.standing.filter("defaulted"))
    other = "other " if scenario.last["weak_banks"] else other
    if fallen.is_empty():
        return f"No {other}{facts.one} fails."
    verb = "fails" if fallen.height == 1 else "fail"
    return f"{counted(fallen.height, other + facts.one)} {verb}: {scenario.by_year(fallen, 'default_year')}."


def _over_the_cases(facts: Facts, among: pl.DataFrame, has_minimum: bool) -> list[str]:
    if (banks := facts.table(RANGE, "banks")) is None or (cases := facts.table(RANGE, "cases")) is None:
        return []
    share, (does, do) = (
        ("breach_share", ("breaches", "breach")) if has_minimum else ("default_share", ("fails", "fail"))
    )
    banks = labelled(banks.join(among, on="id", how="semi", maintain_order="left"), "id").sort(
        share, descending=True, nulls_last=True, maintain_order=True
    )
    always, sometimes = banks.filter(pl.col(share) == 1), banks.filter(pl.col(share).is_between(0, 1, "none"))
    if always.is_empty() and sometimes.is_empty():
        return [f"None {does} in any of the {cases.height:,} cases."]
    told = [f"In every one of the {cases.height:,} cases, {names(always)} {does if always.height == 1 else do}."]
    if sometimes.is_empty():
        return [f"{told[0]} No other does in any."]
    times = (pl.col(share) * cases.height).round().cast(pl.Int64)
    often = [f"{short(label)} in {count:,}" for label, count in sometimes.head(_NAMED).select("label", times).rows()]
    who = counted(sometimes.height, "other " * bool(always.height) + facts.one)
    some = f"In only some of {'them' if always.height else f'the {cases.height:,} cases'}, {who}"
    return [
        " ".join(
            [
                *told[: always.height],
                f"{some} {does if sometimes.height == 1 else do}: {listed(often, sometimes.height)}.",
            ]
        )
    ]


def who_matters(facts: Facts, scenario: Projected) -> Topic:
    causes, charts = scenario.causes(facts.money), []
    paragraphs = [" ".join([*causes, *scenario.spared()])] * bool(causes)
    if scenario.sectors.filter(pl.col("lost") > 0).height > 1 and causes:
        rows = scenario.sectors.filter(pl.col("lost") > 0).head(BARS).rows(named=True)
        bars = [Bar.from_zero(short(row["label"]), facts.money(row["lost"]), row["lost"]) for row in rows]
        charts.append(Bars("Sectors that cause the loss", f"Loss on loans{in_year(scenario.low['year'], 'by')}", bars))
    sentences, chart = _single_failures(facts)
    return Topic("Who matters most?", [*paragraphs, *sentences], [*charts, *chart])


def _single_failures(facts: Facts) -> tuple[list[str], list[Bars]]:
    """Under the brief's assumptions, and with no other shock."""
    ranking, summary = facts.table(FAILURES, "scenarios"), facts.row(FAILURES, "summary")
    if ranking is None or summary is None or (ranking := facts.sound(ranking.with_columns(id="scenario"))).is_empty():
        return [], []
    costs = with_shares(ranking.drop("id"), summary, facts.layer).with_columns(cost=pl.col(f"loss_{facts.layer}"))
    opening = "" if facts.options["default"] else "apart from this scenario, "
    if not costs["share"].sum() > 0:
        return [capitalised(f"{opening}no one {facts.one}’s failure would cost the others anything.")], []
    first = costs[hardest(costs)]
    rest = largest(costs.filter(pl.col("scenario") != first["scenario"][0]), "share", BARS - 1)
    top = with_labels(pl.concat([first, rest]).filter(pl.col("share") > 0), "scenario")
    sentence = capitalised(
        f"{opening}the {facts.one} whose failure would hit the others hardest is {top[0]['label']}"
        f"{tied(costs['share'], top[0]['share'])}: it would take {facts.money(top[0]['cost'])}, or "
        f"{percent(top[0]['share'])} of what they can lose before they fail."
    )
    if count := saturated(costs):
        sentence += (
            f" Of the {costs.height:,} failures tested, {count:,} end in a collapse, so their order means little."
        )
    bars = [Bar(row["label"], percent(row["share"]), [Mark("contagion", 0.0, row["share"])]) for row in top]
    return [sentence], [Bars("Failures that would matter most", f"Share of other {facts.many}’ buffers lost", bars)] * (
        len(bars) > 1
    )
