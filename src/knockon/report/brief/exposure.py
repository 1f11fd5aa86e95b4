"""How far the scenario takes the banks' capital, and how far that hangs on the assumptions."""

import polars as pl

from knockon.models.choices import kind_in
from knockon.models.rules import DIFFERENTIAL
from knockon.report.assumptions import is_severe
from knockon.report.brief.capital_charts import path, waterfall
from knockon.report.brief.facts import Facts, with_labels
from knockon.report.parts import at
from knockon.report.phrases import as_ratio, short, tied, with_places
from knockon.report.plots import Plot
from knockon.report.projection import LOST, Projected, in_year, year_in_words
from knockon.report.summary import Topic
from knockon.results.measures.hardest_default import with_shares
from knockon.running.brief_scenario import FAILURES, RANGE, SEVERE
from knockon.support.wording import counted, listed

_NEARLY_UNSTABLE = 0.9
_VARIED = {
    "equity_volatility": "how fast claims on banks lose value",
    "recovery": "how much is recovered",
    "fail_at": "when a bank fails",
    "fire_sales": "whether there are fire sales",
    "external_recovery": "how much a failed bank’s assets fetch",
    "irreplaceable": "whether suppliers can be replaced",
}


def _setting(facts: Facts, scenario: Projected) -> str:
    """To open a sentence."""
    if facts.options["scenarios"]:
        return f"In the scenario “{short(scenario.name)}”"
    if years := facts.options.get("year_in"):
        return f"In the worst year in {years}"
    if facts.options["default"]:
        return f"If {_failing(facts)} fails"
    return "If one in ten of the loans to firms goes bad"


def _failing(facts: Facts) -> str:
    ranking, id = facts.study.parts[FAILURES].scenarios, facts.options["default"][0].removeprefix("id=")
    # With the others at the top, so that its label tells it from a namesake among them.
    return str(with_labels(pl.concat([ranking.filter(scenario=id), ranking.head(200)]), "scenario")[0]["label"])


def scenario_in_words(facts: Facts, scenario: Projected) -> str:
    if facts.options["scenarios"]:
        count, years = scenario.result.years["scenario"].n_unique(), scenario.years["year"]
        span = f", from {year_in_words(years[0])} to {year_in_words(years[-1])}" if len(years) > 1 else ""
        which = f"the worst of the {count:,} scenarios" if count > 1 else "the scenario"
        return f"The brief follows “{short(scenario.name)}”, {which} given{span}."
    opening = "No scenario was given, so"
    if rarity := facts.options.get("year_in"):
        return (
            f"{opening} each borrower’s chance of default is raised to that in the economy’s worst year in {rarity}, "
            "by Basel’s formula."
        )
    if not facts.options["default"]:
        return f"{opening} the brief takes this one as a yardstick."
    ranking = facts.study.parts[FAILURES]
    shares = with_shares(ranking.scenarios, ranking.summary.row(0, named=True), facts.layer)["share"]
    tie = tied(shares, float(shares.to_numpy().max()))
    return f"{opening} the brief follows the {facts.one} whose failure would hit the others hardest{tie}."


def headline(facts: Facts, scenario: Projected) -> str:
    low, opening = scenario.low, f"{_setting(facts, scenario)}, {scenario.whom}"
    if not scenario.has_ratios:
        lost = low["scenario_loss"] + low["contagion_loss"]
        return (
            f"{opening} lose {facts.money(lost) if lost > 0 else 'nothing on the whole'}{in_year(low['year'], 'by')}."
        )
    levels = low["ratio_before"], low["ratio_scenario"], low["ratio_after"]
    before, alone, after = with_places(*levels)
    opening, when = f"{opening}’ capital ratio", in_year(low["year"])
    no_income = " The scenario gives them no income." * (scenario.lacks_income and not facts.options["default"])
    if after == before:
        return f"{opening} {'is never below' if scenario.years.height > 1 else 'stays at'} {before}."
    if levels[2] > levels[0]:
        end = as_ratio(scenario.last["ratio_after"], 1)
        return f"{opening} rises from {before} to {end}{in_year(scenario.last['year'])}."
    if alone == after:
        little = "little" if low["contagion_loss"] else "nothing"
        return f"{opening} falls from {before} to {after}{when}. Contagion adds {little}.{no_income}"
    if levels[1] >= levels[0]:
        return f"{opening} falls from {before} to {after}{when}, all through contagion."
    return f"{opening} falls from {before} to {alone}{when}, and to {after} after contagion.{no_income}"


def key_figures(facts: Facts, scenario: Projected) -> list[tuple[str, str]]:
    low, cases = scenario.low, _comparable_cases(facts, scenario)
    if scenario.has_ratios:
        levels = with_places(low["ratio_before"], low["ratio_scenario"], low["ratio_after"])
        stages = (
            f"capital ratio of {scenario.whom} today",
            f"after the scenario{in_year(low['year'])}",
            "after contagion",
        )
        figures = list(zip(levels, stages, strict=True))
    else:
        amounts = (facts.money(low[name]) for name in ("scenario_loss", "contagion_loss"))
        figures = list(
            zip(amounts, (f"lost by {scenario.whom} in the scenario", "more through contagion"), strict=True)
        )
    if cases is not None and (span := _span(facts, cases)):
        what = "over" if scenario.has_ratios else "through contagion, over"
        figures.append((" to ".join(span), f"{what} {counted(cases.height, 'set')} of assumptions"))
    return figures


def _comparable_cases(facts: Facts, scenario: Projected) -> pl.DataFrame | None:
    """Where another bank has no buffer even before the shock, the totals cover other banks."""
    cases = facts.table(RANGE, "cases")
    return None if cases is None else cases.filter(weak_banks=scenario.last["weak_banks"])


def _span(facts: Facts, cases: pl.DataFrame) -> list[str]:
    """The ends of the range, or one figure if they round alike."""
    ratios, losses = (cases[name].drop_nulls().sort() for name in ("ratio_after", "contagion_loss"))
    ends = (
        with_places(ratios[0], ratios[-1])
        if len(ratios)
        else [facts.money(losses[at]) for at in (0, -1) if len(losses)]
    )
    return list(dict.fromkeys(ends))


def exposure(facts: Facts, scenario: Projected) -> Topic:
    charts: list[Plot] = [*path(scenario), *waterfall(scenario)] if scenario.has_ratios else []
    paragraphs = [
        scenario.losses(facts.money),
        " ".join([*_range(facts, scenario), *_severe_end(facts, scenario), *_stability(facts)]),
    ]
    return Topic("How exposed is the system?", list(filter(None, paragraphs)), charts, leads=True)


def _range(facts: Facts, scenario: Projected) -> list[str]:
    if (cases := _comparable_cases(facts, scenario)) is None or not (span := _span(facts, cases)):
        return ["The range under other assumptions could not be found. The report says why."] * bool(
            facts.failure_of(RANGE)
        )
    varied = listed([_VARIED[name] for name in facts.study.parts[RANGE].options["vary"]])
    what = (
        f"the {'lowest ' * (scenario.years.height > 1)}ratio" if scenario.has_ratios else "the loss through contagion"
    )
    low, high = ("nothing" if end == facts.money(0) else end for end in (span[0], span[-1]))
    found, count = (
        f"runs from {low} to {high}" if span[1:] else f"is {low} throughout",
        facts.study.parts[RANGE].cases.height,
    )
    told = [f"We tried {counted(count, 'case')}, which differ in {varied}: {what} {found}."]
    apart = (
        f"That leaves out {count - cases.height:,} in which a different number of {facts.many} fail before any shock."
    )
    return told + [apart] * (count > cases.height)


def _severe_end(facts: Facts, scenario: Projected) -> list[str]:
    if (severe := facts.projected(SEVERE)) is None:
        return []
    if (weak := severe.last["weak_banks"]) != scenario.last["weak_banks"]:
        lack = f"{counted(weak, facts.one)} {'has' if weak == 1 else 'have'} no buffer even before the shock"
        return [f"Under the research papers’ model {lack}, so its figures cannot be compared with these."]
    low, fallen = severe.low, severe.troughs.filter("defaulted").height
    found = (
        f"the ratio falls to {as_ratio(low['ratio_after'], 1)}"
        if severe.has_ratios
        else f"they lose {facts.money(low['scenario_loss'] + low['contagion_loss'])}"
    )
    if severe.has_ratios and low["ratio_after"] <= 0:
        found = f"{severe.whom} as a whole lose all their capital"
    elif severe.has_ratios and low["ratio_after"] >= low["ratio_before"]:
        found = "the ratio does not fall"
    is_worse = severe.years.select(LOST.max()).item() >= scenario.years.select(LOST.max()).item()
    model = "the research papers’ model" + ", in which nothing is recovered" * is_severe(severe.result.options)
    fail = f"{fallen:,} of {severe.troughs.height:,} {'fails' if fallen == 1 else 'fail'}" if fallen else "none fails"
    fail = "every one fails" if fallen == severe.troughs.height else fail
    return [f"{'The severe end is' if is_worse else 'For comparison, take'} {model}. There {found}, and {fail}."]


def _stability(facts: Facts) -> list[str]:
    """Of the study's own model, which is the brief's or else the papers'."""
    row, kind = at(facts.study.parts["check"].summary, facts.date).row(0, named=True), kind_in(facts.study.options)
    if kind is None or kind.rule is not DIFFERENTIAL:
        return []
    if facts.options["preset"] != facts.study.options["preset"]:
        unstable = "Under that model losses feed on themselves, so that even a small shock can end in a collapse."
        return [unstable] * (SEVERE in facts.study.parts and not row["stable"])
    if row["stable"]:
        return ["Losses feed strongly on each other, so that a small shock can grow large."] * (
            row["spectral_radius"] > _NEARLY_UNSTABLE
        )
    if facts.study.options["rounds"]:
        return ["The system is unstable: losses feed on themselves, and would go on growing past the figures here."]
    return ["The system is unstable: losses feed on themselves, so that even a small shock can end in a collapse."]
