"""How exposed the system is: the worst failure, a bad year, and whether losses feed on themselves."""

import polars as pl

from knockon.engine.core.kernel import TIE
from knockon.models.catalogue import FUNDING
from knockon.models.choices import kind_in
from knockon.models.rules import DIFFERENTIAL
from knockon.report.brief.facts import Facts, broad_shock
from knockon.report.losses import ON_LOANS, saturated
from knockon.report.phrases import as_ratio, number, short, tied, with_places
from knockon.report.ratios import ratio_in_words
from knockon.report.summary import Topic
from knockon.results.measures.ratios import DIRECT
from knockon.support.untyped import Row
from knockon.support.wording import capitalised, counted

_NEARLY_UNSTABLE = 0.9
_BAD_YEAR = 0.99
_RISE = "+10%"


def exposure(facts: Facts) -> Topic:
    heading = "How exposed is the system?"
    if not facts.has_buffers:
        return Topic(heading, [f"No {facts.one} has a buffer left, so any further loss would deepen a shortfall."])
    paragraphs = (each(facts) for each in (_stability, _worst_failure, _with_sales, _bad_year, _rates))
    return Topic(heading, [text for text in paragraphs if text])


def key_figures(facts: Facts) -> list[tuple[str, str]]:
    figures: list[tuple[str, str]] = []
    if not facts.has_buffers:
        return figures
    if facts.worst is not None and (members := facts.members(facts.followed)) is not None:
        whom, (loans, contagion) = facts.whom(facts.followed), _split(members)
        if row := facts.ratios(facts.followed):
            levels = " → ".join(with_places(row["ratio_before"], row["ratio_after"]))
            figures.append((levels, f"{whom}’ capital ratio, before and after {facts.worst['label']} fails"))
        how = f", {number(contagion) if contagion else 'none'} of it" if loans else ""
        figures.append((number(loans + contagion), f"{_in_unit(facts)}lost by {whom}{how} through contagion"))
        figures.append((f"{facts.brought_down(facts.followed):,} of {members.height:,}", f"{whom} brought down"))
    if row := facts.row("simulate", "distribution", measure="var", level=_BAD_YEAR):
        whom = facts.whom("simulate")
        figures.append((number(row["loss"]), f"{_in_unit(facts)}or more lost by {whom} in one year out of 100"))
    return figures


def _split(members: pl.DataFrame) -> tuple[float, float]:
    """What they lose on loans to those that the scenario hits, and through contagion."""
    return members.select(ON_LOANS.sum(), pl.col("contagion_loss").sum()).row(0)


def _in_unit(facts: Facts) -> str:
    return f"{unit} " if (unit := facts.study.options.get("unit")) else ""


def _stability(facts: Facts) -> str | None:
    row, kind = facts.row("check", "summary"), kind_in(facts.study.options)
    if row is None or kind is None or kind.rule is not DIFFERENTIAL:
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
            return "The data holds no exposures, so no failure can be followed from borrower to lender."
        if facts.followed in facts.study.parts:
            return "An earlier Knockon made this study, and gave no amounts. For a whole summary, run it again."
        return "The worst failure could not be followed. The report says what was run."
    kind = "sector" if facts.ranking == "sectors" else facts.anyone
    if facts.worst is None:
        more = " more" if facts.table("check", "baseline") is not None else ""
        return f"Under these assumptions, the failure of any one {kind} would cost nobody else anything{more}."
    does = f"spreads most stress{tied(scenarios['systemic_risk'], facts.worst['systemic_risk'])}"
    if facts.worst["share"] > 0 and not (scenarios["share"] > facts.worst["share"] * (1 + 1e-9)).any():
        tie = tied(scenarios["share"], facts.worst["share"])
        whom = facts.whom(facts.followed)
        does = f"takes the largest share{tie} of {whom}’ buffers, which are what they can lose before they fail"
    if scenarios.height == 1:
        opening = f"One {kind} could be tested. {capitalised(facts.event)} would cost"
    else:
        opening = f"We let each {kind} fail in turn. {capitalised(facts.event)} {does}. It would cost"
    loss, (loans, contagion) = float(members["gross_loss"].sum()), _split(members)
    cost = (
        f"{facts.money(contagion)} through contagion{_withdrawn(facts, loss, contagion)}"
        if contagion
        else "nothing through contagion"
    )
    cost = f"{facts.money(loans)} on their loans to it and {cost}" if loans else cost
    sentences = [f"{opening} {facts.whom(facts.followed)} {cost}, and bring down {_fallen(facts, facts.followed)}."]
    if row := facts.ratios(facts.followed):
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


def _fallen(facts: Facts, part: str) -> str:
    members, down = facts.members(part), facts.brought_down(part)
    if not down or members is None:
        return "none of them"
    return (
        f"{down:,} of the {members.height:,}"
        if down < members.height
        else "all of them"
        if down > 1
        else "the only one"
    )


def _withdrawn(facts: Facts, loss: float, contagion: float) -> str:
    channels, steps = facts.table(facts.followed, "channels"), facts.table(facts.followed, "other_waterfall")
    steps = facts.table(facts.followed, "waterfall") if steps is None else steps
    if channels is None or not channels.filter(layer=facts.layer, side=FUNDING)["loss"].sum() > 0:
        return ""
    if steps is not None:
        steps = steps.filter(pl.col("channel") != DIRECT, layer=facts.layer)
        if abs(float(steps["loss"].sum()) - loss) <= 1e-6 * loss:  # or some have no ratio, and are not among the steps
            part = float(steps.filter(side=FUNDING)["loss"].sum())
            return f" ({'all' if part >= contagion * (1 - 1e-9) else facts.money(part)} of it withdrawn funding)"
    return " (some of it withdrawn funding)"


def _ratio(facts: Facts, row: Row) -> str:
    before, direct, after = (row[f"ratio_{when}"] for when in ("before", "scenario", "after"))
    whose = (
        "Their capital ratio"
        if not row["left_out"]
        else f"The capital ratio of the {row['agents']:,} that could be counted"
    )
    whose += f" ({ratio_in_words(row)})"
    if after == before:
        return f"{whose} would stay at {as_ratio(before, 1)}."
    if direct == before or row.get("contagion_loss") == 0:
        return "{} would fall from {} to {}.".format(whose, *with_places(before, after))
    levels = with_places(before, direct, after)
    return f"{whose} would fall from {levels[0]} to {levels[1]} with those loans, and to {levels[2]} with contagion."


def _minimum(facts: Facts, row: Row) -> str:
    already, members = row["breaches_before"], facts.members(facts.followed)
    levels = [] if members is None else members["minimum_ratio"].drop_nulls().unique().to_list()
    minimum = f"the minimum of {100 * levels[0]:.4g}%" if len(levels) == 1 else "their own minimum"
    if not (count := already + row["breaches_shock"] + row["breaches_contagion"]):
        return f"{'All of those' if row['left_out'] else 'All'} would stay above {minimum}."
    today = f" ({counted(already, 'is', 'are')} there already)" if already else ""
    missing = f", short by {facts.money(row['shortfall'])} in all" if row["shortfall"] > 0 else ""
    return f"That would leave {counted(count, facts.one)} at or below {minimum}{today}{missing}."


def _with_sales(facts: Facts) -> str | None:
    members, without = facts.members("fire_sales"), facts.members(facts.followed)
    if members is None:
        return None
    loss, row = float(members["gross_loss"].sum()), facts.ratios("fire_sales")
    if facts.worst is None or without is None:
        return _sales_alone(facts, loss, row)
    if facts.study.options.get("fire_sales"):
        return None
    if not (baseline := _baseline_with_sales(facts)) and loss <= float(without["gross_loss"].sum()) * (1 + 1e-9):
        return "Forced sales of assets would add nothing to that."
    down = facts.brought_down("fire_sales")
    return (
        f"If forced sales also drove asset prices down, the loss would be {facts.money(loss)}"
        + (f" and the ratio {as_ratio(row['ratio_after'], 1)}" if row else "")
        + f", and {f'{down:,}' if down else 'none'} would be brought down.{baseline}"
    )


def _sales_alone(facts: Facts, loss: float, row: Row | None) -> str:
    """Where nothing spreads through exposures, holders are still linked by prices."""
    result = facts.study.parts["fire_sales"]
    event = f"{short(result.options['default'][0].rpartition('=')[2])} failed" if result.options["default"] else ""
    event = event or broad_shock(facts, result, "lost")
    if not loss:
        return f"If {event}, forced sales of assets would cost {facts.many} nothing.{_baseline_with_sales(facts)}"
    levels = (
        " Their capital ratio would fall from {} to {}.".format(*with_places(row["ratio_before"], row["ratio_after"]))
        if row
        else ""
    )
    return (
        f"But they hold the same assets. If {event}, forced sales would drive prices down, cost "
        f"{facts.whom('fire_sales')} {facts.money(loss)}, and bring down {_fallen(facts, 'fire_sales')}."
        f"{levels}{_baseline_with_sales(facts)}"
    )


def _baseline_with_sales(facts: Facts) -> str:
    own, usual = (facts.row(part, "baseline", layer=facts.layer) for part in ("fire_sales", "check"))
    if own is None or usual is None or own["gross_loss"] <= usual["gross_loss"] * (1 + 1e-9):
        return ""
    return (
        f" That is on top of a worse baseline: with forced sales, standing defaults alone cost {facts.many} "
        f"{facts.money(own['gross_loss'])}, and bring down {own['defaults'] or 'none'}."
    )


def _bad_year(facts: Facts) -> str | None:
    if (row := facts.row("simulate", "distribution", measure="var", level=_BAD_YEAR)) is None:
        return None
    banks = facts.whom("simulate")
    if row["loss"] == 0:
        return f"Given the chances of default in the data, {banks} lose anything in at most one year out of 100."
    without = row["without_contagion" if "without_contagion" in row else "first_round"]
    alone = f", against {facts.money(without) if without else 'nothing'} without contagion"
    return (
        f"Given the chances of default in the data, {banks} lose {facts.money(row['loss'])} or more in one year "
        f"out of 100{alone if row['loss'] > without * (1 + 1e-9) else ''}."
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
