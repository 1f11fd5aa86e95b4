"""What has changed in the scenario, and what would help in it."""

import polars as pl

from knockon.report.brief.facts import BARS, Facts, day
from knockon.report.changes import not_comparable, parts_of, reasons, without_rounding
from knockon.report.parts import at, first
from knockon.report.phrases import percent, short, with_places
from knockon.report.plots import Bar, Bars
from knockon.report.projection import Projected, in_year, names
from knockon.report.summary import Topic
from knockon.running.brief_scenario import CHANGES, WITH_CAPITAL, WITH_CUT
from knockon.support.wording import counted, listed

_NOTHING = 1e-9


def what_changed(facts: Facts, scenario: Projected) -> Topic:
    heading, changes = "What has changed, and why?", facts.table(CHANGES, "changes")
    row = None if changes is None else first(without_rounding(changes).filter(layer=facts.layer), facts.date)
    if row is None:
        failed = "The change since the last date could not be split. The report says why."
        return Topic(heading, [failed] * bool(facts.failure_of(CHANGES)))
    before, after, parts = row["before"], row["after"], parts_of(row)
    whom = f"all {facts.many}, failed or not," if scenario.last["assumed_defaults"] else facts.many
    how = "on loans and through contagion" if scenario.table("sectors")["scenario_loss"].sum() else "through contagion"
    cost = f"{facts.money(before) if before else 'nothing'} {how}{in_year(scenario.last['year'], 'by')}"
    sentences = [f"On the balance sheets of {day(row['since'])}, the same scenario would have cost {whom} {cost}."]
    words = {"buffers": "changes in buffers and chances of default"} if facts.options.get("year_in") else {}
    if why := not_comparable(at(facts.study.parts[CHANGES].turnover, facts.date), row):
        sentences += [f"Today’s figure cannot be compared with that: {why}.", reasons(facts.money, row, False, words)]
        return Topic(heading, [" ".join(sentences)])
    if abs(after - before) <= _NOTHING * before:
        sentences.append("That has not changed.")
    else:
        by = f", {percent(abs(after / before - 1))} {'more' if after > before else 'less'}" if before else ""
        sentences.append(f"Now it is {facts.money(after)}{by}.")
    sentences += [reasons(facts.money, row, True, words)] * any(parts.values())
    if (turnover := facts.row(CHANGES, "turnover", layer=facts.layer)) and turnover["entries"] + turnover["exits"]:
        moves = {"gained": turnover["entries"], "lost": turnover["exits"]}
        sentences.append(f"The data has {listed([f'{how} {counted(n, facts.one)}' for how, n in moves.items() if n])}.")
    return Topic(heading, [" ".join(sentences)])


def what_would_help(facts: Facts, scenario: Projected) -> Topic:
    paragraphs, charts = _capital(facts, scenario)
    return Topic("What would help most?", [*paragraphs, *_cut(facts, scenario)], charts)


def _capital(facts: Facts, scenario: Projected) -> tuple[list[str], list[Bars]]:
    if (helped := facts.projected(WITH_CAPITAL)) is None:
        if facts.failure_of(WITH_CAPITAL):
            return ["The capital that is needed could not be found. The report says why."], []
        banks = facts.sound(scenario.at_troughs()).drop_nulls(["ratio_after", "minimum_ratio"])
        spare = (pl.col("ratio_after") - pl.col("minimum_ratio")) * pl.col("denominator")
        return [
            f"No new capital is needed in this scenario. {short(label)} still has {facts.money(amount)} above its "
            f"minimum{' at its lowest' * (scenario.years.height > 1)}."
            for label, amount in banks.head(1).select("label", spare).rows()
        ], []
    given = [text.rpartition(":") for text in helped.result.options["add_capital"]]
    amounts = pl.DataFrame(
        [(who.removeprefix("id="), float(amount)) for who, _, amount in given], ["id", "amount"], orient="row"
    )
    receivers = amounts.join(scenario.troughs, on="id").sort("amount", "id", descending=[True, False])
    whole, left = float(receivers["amount"].sum()), facts.sound(helped.troughs).drop_nulls("breach")
    left = left.filter(pl.col("lowest_ratio") <= pl.col("minimum_ratio"))
    does = (
        f"still leave {names(left)} in breach"
        if left.height
        else f"keep every {facts.other}{facts.one} above its minimum"
    )
    whom = names(receivers) if receivers.height < 3 else counted(receivers.height, facts.one)
    sentences = [f"New capital of {facts.money(whole)} today, for {whom}, would {does}."]
    if helped.last["weak_banks"] == scenario.last["weak_banks"]:  # or else the totals cover different banks
        without, with_it = (facts.money(each.years["contagion_loss"].sort()[-1]) for each in (scenario, helped))
        ratios = with_places(scenario.low["ratio_after"], helped.low["ratio_after"])
        effects = [f"the system’s ratio would be {ratios[1]} instead of {ratios[0]}"] * (ratios[0] != ratios[1])
        effects += [f"contagion would cost {with_it} instead of {without}"] * (with_it != without)
        opening = "At their worst," if scenario.years.height > 1 else "With it,"
        sentences += [f"{opening} {', and '.join(effects)}."] * bool(effects)
    bars = [
        Bar.from_zero(short(label), facts.money(amount), amount)
        for label, amount in receivers.head(BARS).select("label", "amount").rows()
    ]
    guide = "The largest amounts" if receivers.height > BARS else ""
    return [" ".join(sentences)], [Bars("Where new capital would go", guide, bars)] * (len(bars) > 2)


def _cut(facts: Facts, scenario: Projected) -> list[str]:
    """Nothing once anonymised, since a claim is between two named parties."""
    if (helped := facts.projected(WITH_CUT)) is None or "claims" not in scenario.result.tables:
        return []
    pair = helped.result.options["exposure"][0].rpartition(":")[0]
    claim = scenario.table("claims").filter(pl.col("creditor") + ":" + pl.col("debtor") == pair).row(0, named=True)
    own = [each.table("banks").filter(id=claim["creditor"]) for each in (scenario, helped)]
    opening = (
        f"{short(claim['creditor_label'])} loses most on its claim on {short(claim['debtor_label'])} "
        f"({facts.money(claim['amount'])}). With half that claim,"
    )
    if own[0]["ratio_after"].count():
        without, with_it = with_places(*(each["ratio_after"].sort()[0] for each in own))
        effect = f"its {'lowest ' * (scenario.years.height > 1)}ratio would be {with_it} instead of {without}"
    else:
        without, with_it = (facts.money((each["scenario_loss"] + each["contagion_loss"]).sort()[-1]) for each in own)
        effect = f"it would lose {with_it} instead of {without}"
    return [f"{opening} {effect}."] * (with_it != without)
