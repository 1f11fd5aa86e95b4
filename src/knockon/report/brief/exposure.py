"""How exposed the system is: the worst failure, a bad year, and whether losses feed on themselves."""

import polars as pl

from knockon.engine.core.kernel import TIE
from knockon.engine.core.outcomes import Rule
from knockon.models.catalogue import FUNDING, MODELS
from knockon.report.brief.facts import Facts
from knockon.report.losses import STARTS_IN_DEFAULT, saturated
from knockon.report.phrases import as_ratio, number, tied, with_places
from knockon.report.ratios import ratio_in_words
from knockon.report.summary import Topic
from knockon.running.ratios import DIRECT
from knockon.support.untyped import Row
from knockon.support.wording import capitalised, counted

_NEARLY_UNSTABLE = 0.9
_BAD_YEAR = 0.99
_RISE = "+10%"


def exposure(facts: Facts) -> Topic:
    paragraphs = (each(facts) for each in (_stability, _worst_failure, _with_sales, _bad_year, _rates))
    return Topic("How exposed is the system?", [text for text in paragraphs if text])


def key_figures(facts: Facts) -> list[tuple[str, str]]:
    figures = []
    if facts.worst is not None and (members := facts.members(facts.followed)) is not None:
        if row := facts.row(facts.followed, "ratios", layer=facts.layer):
            levels = " → ".join(with_places(row["ratio_before"], row["ratio_after"]))
            figures.append((levels, f"{facts.many}’ capital ratio, before and after {facts.worst['label']} fails"))
        figures.append(
            (number(members["gross_loss"].sum()), f"{_in_unit(facts)}lost by {facts.many} through contagion")
        )
        figures.append(
            (f"{facts.brought_down(facts.followed):,} of {members.height:,}", f"{facts.many} brought down by it")
        )
    if row := facts.row("simulate", "distribution", measure="var", level=_BAD_YEAR):
        figures.append((number(row["loss"]), f"{_in_unit(facts)}or more lost by banks in one year out of 100"))
    return figures


def _in_unit(facts: Facts) -> str:
    return f"{unit} " if (unit := facts.study.options.get("unit")) else ""


def _stability(facts: Facts) -> str | None:
    row = facts.row("check", "summary")
    if row is None or MODELS[facts.study.options["model"]].rule != Rule.DIFFERENTIAL:
        return None
    if row["stable"]:
        is_near = row["spectral_radius"] > _NEARLY_UNSTABLE
        return "Losses feed strongly on each other, so that a small shock can grow large." if is_near else None
    if not facts.collapses:
        return "The system is unstable: losses feed on themselves, and would go on growing past the figures here."
    return (
        "The system is unstable: losses feed on themselves, so that even a small shock can end in a collapse. "
        "Very different failures can then end alike."
    )


def _worst_failure(facts: Facts) -> str:
    scenarios, members = facts.costs(facts.ranking), facts.members(facts.followed)
    if scenarios is None or members is None:
        if facts.study.parts["check"].summary["exposures"][-1] == 0:
            return "The data holds no exposures, so no failure can be followed from one to another."
        if facts.followed in facts.study.parts:
            return "An earlier Knockon made this study, and gave no amounts. For a whole summary, run it again."
        return "The worst failure could not be followed. The report says what was run."
    kind = "sector" if facts.ranking == "sectors" else facts.anyone
    if facts.worst is None:
        return f"Under these assumptions, the failure of any one {kind} would cost nobody else anything."
    does = f"spreads most stress{tied(scenarios['systemic_risk'], facts.worst['systemic_risk'])}"
    if facts.worst["share"] > 0 and not (scenarios["share"] > facts.worst["share"] * (1 + 1e-9)).any():
        whose = f"other {facts.many}" if members.filter(STARTS_IN_DEFAULT).height else facts.many
        tie = tied(scenarios["share"], facts.worst["share"])
        does = f"takes the largest share{tie} of {whose}’ buffers, which are what they can lose before they fail"
    if scenarios.height == 1:
        opening = f"One {kind} could be tested. {capitalised(facts.event)} would cost"
    else:
        opening = f"We let each {kind} fail in turn. {capitalised(facts.event)} {does}. It would cost"
    loss = float(members["gross_loss"].sum())
    cost = f"{facts.money(loss)} through contagion{_withdrawn(facts, loss)}" if loss else "nothing through contagion"
    down = facts.brought_down(facts.followed)
    fallen = "none" if not down else "all" if down == members.height else f"{down:,} of the {members.height:,}"
    sentences = [f"{opening} {facts.many} {cost}, and bring down {fallen}{'' if fallen[0].isdigit() else ' of them'}."]
    if row := facts.row(facts.followed, "ratios", layer=facts.layer):
        sentences += [_ratio(facts, row), _minimum(facts, row)]
    if (past := loss - float(members["loss"].sum())) > 1e-6 * loss:
        amount = "That much" if row and abs(past - row["shortfall"]) <= 1e-6 * past else facts.money(past)
        sentences.append(f"{amount} of the loss lies past the buffers of those that fail.")
    if count := saturated(scenarios):
        which = "all" if count == scenarios.height else f"{count:,} each"
        sentences.append(
            f"Of the {scenarios.height:,} failures tested, {which} leave {facts.many} with little of their buffers, "
            "so their order means little."
        )
    return " ".join(sentences)


def _withdrawn(facts: Facts, loss: float) -> str:
    channels, steps = facts.table(facts.followed, "channels"), facts.table(facts.followed, "waterfall")
    if channels is None or not channels.filter(layer=facts.layer, side=FUNDING)["loss"].sum() > 0:
        return ""
    if steps is not None:
        steps = steps.filter(pl.col("channel") != DIRECT, layer=facts.layer)
        if abs(float(steps["loss"].sum()) - loss) <= 1e-6 * loss:  # or some have no ratio, and are not among the steps
            part = float(steps.filter(side=FUNDING)["loss"].sum())
            return f" ({'all' if part >= loss * (1 - 1e-9) else facts.money(part)} of it withdrawn funding)"
    return " (some of it withdrawn funding)"


def _ratio(facts: Facts, row: Row) -> str:
    before, direct, after = (row[f"ratio_{when}"] for when in ("before", DIRECT, "after"))
    whose = (
        "Their capital ratio"
        if not row["left_out"]
        else f"The capital ratio of the {row['agents']:,} that could be counted"
    )
    whose += f" ({ratio_in_words(row)})"
    if after == before:
        return f"{whose} would stay at {as_ratio(before, 1)}."
    if direct == before:
        return "{} would fall from {} to {}.".format(whose, *with_places(before, after))
    levels = with_places(before, direct, after)
    return f"{whose} would fall from {levels[0]} to {levels[1]} with the failure itself, and to {levels[2]} in all."


def _minimum(facts: Facts, row: Row) -> str:
    already, members = row["breaches_before"], facts.members(facts.followed)
    levels = [] if members is None else members["minimum_ratio"].drop_nulls().unique().to_list()
    minimum = f"the minimum of {100 * levels[0]:.4g}%" if len(levels) == 1 else "their own minimum"
    if not (count := already + row["breaches_shock"] + row["breaches_contagion"]):
        return f"All would stay above {minimum}."
    today = f" ({counted(already, 'is', 'are')} there already)" if already else ""
    missing = f", short by {facts.money(row['shortfall'])} in all" if row["shortfall"] > 0 else ""
    return f"That would leave {counted(count, facts.one)} at or below {minimum}{today}{missing}."


def _with_sales(facts: Facts) -> str | None:
    members, without = facts.members("fire_sales"), facts.members(facts.followed)
    if facts.study.options.get("fire_sales") or facts.worst is None or members is None or without is None:
        return None
    loss = float(members["gross_loss"].sum())
    if loss <= float(without["gross_loss"].sum()) * (1 + 1e-9):
        return "Forced sales of assets would add nothing to that."
    row, down = facts.row("fire_sales", "ratios", layer=facts.layer), facts.brought_down("fire_sales")
    return (
        f"If forced sales also drove asset prices down, the loss would be {facts.money(loss)}"
        + (f" and the ratio {as_ratio(row['ratio_after'], 1)}" if row else "")
        + f", and {f'{down:,}' if down else 'none'} would be brought down."
    )


def _bad_year(facts: Facts) -> str | None:
    if (row := facts.row("simulate", "distribution", measure="var", level=_BAD_YEAR)) is None:
        return None
    if row["loss"] == 0:
        return "Given the chances of default in the data, banks lose anything in at most one year out of 100."
    alone = f", against {facts.money(row['first_round'])} if losses stopped at the first lender"
    return (
        f"Given the chances of default in the data, banks lose {facts.money(row['loss'])} or more in one year out of "
        f"100{alone if row['loss'] > row['first_round'] * (1 + 1e-9) else ''}."
    )


def _rates(facts: Facts) -> str | None:
    """Only the first effect, since `rates` spreads it by a model of its own."""
    if (books := facts.table("rates", "repricing")) is None:
        return None
    if (books := books.filter(scenario=_RISE, layer=facts.layer)).is_empty():
        return None
    gain, gone = float(books["gain"].sum()), int((books["share_of_buffer"] <= TIE - 1).sum())
    return (
        f"If interest rates grew by a tenth, as from 5% to 5.5%, {facts.many}’ trading books would "
        + (f"{'gain' if gain > 0 else 'lose'} {facts.money(abs(gain))} in all" if gain else "keep their value in all")
        + (f", and that alone would take the whole buffer of {counted(gone, facts.one)}." if gone else ".")
    )
