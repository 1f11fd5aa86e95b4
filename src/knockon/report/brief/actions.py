"""What has changed, and what would help."""

import polars as pl

from knockon.report.brief.facts import BARS, Facts, broad_shock, day, with_labels
from knockon.report.changes import TITLES, not_comparable, parts_of, reasons, without_rounding
from knockon.report.parts import at, first
from knockon.report.phrases import mean_count, number, percent, short
from knockon.report.summary import Bar, Bars, Topic
from knockon.support.wording import counted, listed

_NOTHING = 1e-9


def what_changed(facts: Facts) -> Topic:
    heading, changes = "What has changed, and why?", facts.table("changes", "changes")
    row = None if changes is None else first(without_rounding(changes).filter(layer=facts.layer), facts.date)
    if row is None or facts.worst is None:
        reason = facts.study.analyses.filter(analysis="changes")
        if reason.height and reason["status"][0] == "failed":
            return Topic(heading, ["The change since the last date could not be split. The report says why."])
        return Topic(heading, ["There is no earlier date to compare with."] if facts.worst and reason.height else [])
    before, after, parts = row["before"], row["after"], parts_of(row)
    whom = f"all {facts.many}, failed or not," if facts.assumes_one_fails(facts.followed) else facts.many
    sentences = [f"At {day(row['since'])}, {facts.event} would have cost {whom} {facts.money(before)}."]
    if why := not_comparable(at(facts.study.parts["changes"].turnover, facts.date), row):
        sentences += [f"Today’s figure cannot be compared with that: {why}.", reasons(facts.study, row, False)]
        return Topic(heading, [" ".join(sentences)])
    if abs(after - before) <= _NOTHING * before:
        sentences.append("That has not changed.")
    else:
        by = f", {percent(abs(after / before - 1))} {'more' if after > before else 'less'}" if before else ""
        sentences.append(f"Now it is {facts.money(after)}{by}.")
    sentences.append(reasons(facts.study, row))
    if (turnover := facts.row("changes", "turnover", layer=facts.layer)) and turnover["entries"] + turnover["exits"]:
        moves = {"gained": turnover["entries"], "lost": turnover["exits"]}
        sentences.append(f"The data has {listed([f'{how} {counted(n, facts.one)}' for how, n in moves.items() if n])}.")
    if not any(parts.values()):
        return Topic(heading, [" ".join(sentences)])
    amounts = [*((TITLES[part], amount) for part, amount in parts.items()), ("In all", sum(parts.values()))]
    bars = [Bar(label, _signed(amount), amount) for label, amount in amounts]
    chart = Bars("Where the change comes from", f"Change in that loss{_unit(facts)}, rounded", bars)
    return Topic(heading, [" ".join(sentences)], [chart])


def _signed(amount: float) -> str:
    return f"{'+' if amount > 0 else '−' if amount < 0 else ''}{number(abs(amount))}"


def _unit(facts: Facts) -> str:
    return f", {unit}" if (unit := facts.study.options.get("unit")) else ""


def what_would_help(facts: Facts) -> Topic:
    heading, outcome = "What would help most?", facts.row("capital", "outcome")
    part = next((name for name in ("capital", "marginal") if name in facts.study.parts), None)
    if part is None:
        return Topic(heading, ["Remedies were not worked out. The report says why."] if facts.worst else [])
    sentences = [
        f"Remedies are tried on a broad shock, in which {broad_shock(facts, facts.study.parts[part], 'loses')}."
    ]
    charts = []
    if outcome is not None and (agents := facts.table("capital", "agents")) is not None:
        top = with_labels(agents.filter(pl.col("injection") > 0).head(BARS), "id")
        if outcome["risk_before"] == 0:
            return Topic(heading, [f"{sentences[0]} None of it spreads, so there is nothing to remedy."])
        if not top or outcome["risk_after"] >= outcome["risk_before"] * (1 - _NOTHING):
            budget = facts.money(facts.study.parts["capital"].options["budget"])
            sentences.append(f"No way was found for {budget} of new capital to lessen the stress that spreads.")
        else:
            cut, by_size = (1 - outcome[f"risk_{when}"] / outcome["risk_before"] for when in ("after", "by_size"))
            plain = percent(by_size) if by_size > _NOTHING else "nothing"
            receivers = [f"{row['label']} ({facts.money(row['injection'])})" for row in top[:3]]
            sentences += [
                f"New capital of {facts.money(outcome['capital'])}, in the best split found, would cut the stress that "
                f"spreads by {percent(cut)}, against {plain} if it were shared out by size.",
                f"{'The largest amounts' if outcome['receivers'] > 3 else 'It'} would go to {listed(receivers)}.",
            ]
            if outcome.get("defaults_before"):
                before, after = (mean_count(outcome[f"defaults_{when}"]) for when in ("before", "after"))
                change = f"stay at {before}" if before == after else f"go from {before} to {after}"
                sentences.append(f"Failures would {change}.")
            bars = [Bar(row["label"], number(row["injection"]), row["injection"]) for row in top]
            charts = [Bars("Where new capital does most good", f"Amount{_unit(facts)}", bars)]
    paragraphs = [" ".join(sentences), *_best_cut(facts)]
    return Topic(heading, paragraphs if len(sentences) > 1 or len(paragraphs) > 1 else [], spare=charts)


def _best_cut(facts: Facts) -> list[str]:
    cut = facts.row("marginal", "cuts")
    if cut is None or cut["exact_fall"] <= _NOTHING * cut["risk_after"]:
        return []
    which = "" if cut.get("proven") else " that were tried"
    return [
        f"Of single exposures{which}, it would help most to remove the claim of "
        f"{short(cut['creditor_label'])} on {short(cut['debtor_label'])} ({facts.money(cut['cut'])}). That alone would "
        f"cut the stress that spreads by {percent(cut['exact_fall'] / (cut['exact_fall'] + cut['risk_after']))}."
    ]
