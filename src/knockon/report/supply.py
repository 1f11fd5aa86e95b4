"""Supply chains in words, for the ranking's report, for a shock's and for the brief."""

from collections.abc import Callable

import polars as pl

from knockon.report.parts import labelled
from knockon.report.phrases import percent, short, three_digits, tied
from knockon.support.untyped import Json, Row
from knockon.support.wording import counted

BANK_LOSS = pl.col("scenario_loss") + pl.col("contagion_loss")
NOTHING_LOST = "No stoppage costs any output, since none of those that stop buys or sells in supplies."


def named(row: Row, options: Json) -> str:
    label = short(row["label"])
    return f"the {options['by']} {label}" if options["by"] not in (None, "id") else label


def stoppage_of(row: Row, options: Json) -> str:
    level, who = options["level"], named(row, options)
    return f"the stoppage of {who}" if level == 1 else f"a loss of {100 * level:g}% of the capacity of {who}"


def opening(words: str) -> str:
    return words[0].upper() + words[1:]


def times(multiple: float) -> str:
    return f"{three_digits(multiple)} times"


def worst(scenarios: pl.DataFrame, options: Json) -> str:
    """`scenarios` are those of one date, in order."""
    row = labelled(scenarios.head(3), "scenario").row(0, named=True)
    if row["output_lost"] == 0:
        return NOTHING_LOST
    most = f" most{tied(scenarios['output_lost'], row['output_lost'])}:" if scenarios.height > 1 else ""
    sentence = (
        f"{opening(stoppage_of(row, options))} costs{most} {percent(row['output_lost'])} of all sales between firms."
    )
    if row["multiple"] is None:
        return f"{sentence} It sells to no other firm, so all of that is lost by others."
    if row["multiple"] < 1.005:
        return f"{sentence} That is {'hardly' if row['multiple'] > 1 + 1e-9 else 'no'} more than it loses itself."
    return f"{sentence} That is {times(row['multiple'])} what it loses itself ({percent(row['own_output'])})."


def for_banks(scenarios: pl.DataFrame, buffer: float, options: Json, money: Callable[[float], str]) -> list[str]:
    """The costliest for banks, and what a model of credit alone would miss there and over all."""
    losses = scenarios.select(BANK_LOSS).to_series()
    if not (losses > 0).any():
        firms = "even where a firm defaults" if scenarios["firm_defaults"].sum() else "since no firm defaults"
        return [f"No stoppage costs the banks anything, {firms}."]
    place = losses.arg_max() or 0
    row, loss = labelled(scenarios[place], "scenario").row(0, named=True), losses[place]
    subject = "The stoppage"
    if scenarios.height > 1:
        subject = f"For banks, the worst is {stoppage_of(row, options)}{tied(losses, loss)}. It"
    banks = f" and {counted(row['bank_defaults'], 'bank')}" if row["bank_defaults"] else ""
    firms = counted(row["firm_defaults"], "firm") if row["firm_defaults"] else "no firm"
    contagion = money(row["contagion_loss"]) if row["contagion_loss"] else "none"
    sentences = [
        f"{subject} brings down {firms}{banks}. Banks lose {money(loss)} ({percent(loss / buffer)} of their buffers), "
        f"of which {contagion} is contagion."
    ]
    seen, model = row["loss_without_chains"], "A credit model that ignores supply chains"
    if seen >= loss * (1 - 1e-9):
        sentences.append(f"{model} would find the same.")
    else:
        sentences.append(
            f"{model} would find {money(seen) if seen else 'no loss'}, and miss {_missed(seen, loss)} of that."
        )
    if scenarios.height > 1:
        missed = _missed(float(scenarios["loss_without_chains"].sum()), float(losses.sum()))
        sentences.append(f"Summed over all {scenarios.height:,} stoppages, it misses {missed} of the banks' loss.")
    return sentences


def _missed(seen: float, loss: float) -> str:
    if seen >= loss * (1 - 1e-9):
        return "none"
    return "all" if seen == 0 else "nearly all" if seen < 5e-4 * loss else percent(1 - seen / loss)


def replacement(options: Json) -> str:
    if options.get("irreplaceable"):
        return "No supplier can be replaced."
    return "Other firms in a supplier's sector can replace it, the more easily the smaller its share of that sector."


def assumed(options: Json, has_defaults: bool) -> str:
    """How long output is lost, and when that becomes a default."""
    sentences = ["A stop lasts a year, and firms hold no stocks."]
    if has_defaults:
        sentences += [
            "A firm defaults when the profit that it loses takes its equity, or any working capital that is given.",
            "Any firm that defaults stops producing."
            if options.get("halt_defaulted")
            else "It goes on producing, unless you add --halt-defaulted.",
        ]
    return " ".join(sentences)


def of_a_shock(row: Row, options: Json) -> list[str]:
    """For the row of `scenarios` of a shock that may cost output."""
    if row.get("output_lost") is None:
        return []
    if row["output_lost"] == 0:
        return ["No sales between firms are lost along supply chains."]
    firms = counted(row["firm_defaults"], "firm") if row["firm_defaults"] else "no firm"
    defaults = f", which brings down {firms}"
    if options.get("halt_defaulted"):
        defaults = f", with {firms} in default and halted"
    return [
        f"That is after lost output has spread along supply chains. Of all sales between firms, "
        f"{percent(row['output_lost'])} is lost{defaults}. {replacement(options)} {assumed(options, has_defaults=True)}"
    ]
