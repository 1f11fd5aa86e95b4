"""A what-if beside the case without it, in words."""

from collections.abc import Callable
from functools import partial

import polars as pl

from knockon.report.phrases import agents_of, amount_in, as_ratio, plural
from knockon.results.measures.what_if import CASES
from knockon.results.result import Result
from knockon.support.validation import flag
from knockon.support.wording import counted, listed


def comparison(rows: pl.DataFrame, layer: str, unit: object, only_this_layer: bool = False) -> str:
    """From one scenario's rows of `what_if`. The figures are this layer's."""
    own = [rows.filter(layer=layer, case=case).rows(named=True) for case in CASES]
    if not all(own) or None in (own[0][0]["whole_loss"], own[1][0]["whole_loss"]):
        return ""
    without, amended = own[0][0], own[1][0]
    measures: dict[str, tuple[str, Callable[[float], str]]] = {
        "whole_loss": ("their whole loss is", partial(amount_in, unit)),
        "defaults": ("the number in default is", "{:,}".format),
        "ratio_after": ("their capital ratio ends at", as_ratio),
        "shortfall": ("the capital missing is", partial(amount_in, unit)),
    }
    said = []
    for name, (words, form) in measures.items():
        if amended.get(name) is not None and without.get(name) is not None and (amended[name] or without[name]):
            now, then = form(amended[name]), form(without[name])
            said.append(f"{words} {now} ({'the same' if now == then else then} without it)")
    figures = f"for {plural(layer)} {listed(said)}" if said else f"{plural(layer)} lose nothing, as without it"
    counted_rows = rows.filter(layer=layer) if only_this_layer else rows
    better, worse = counted_rows.select("better_off", "worse_off").sum().row(0)
    noun = agents_of(counted_rows["layer"].unique().to_list())
    nobody = f"no {noun}" if only_this_layer else "nobody"
    better, worse = (
        f"{counted(count, noun)} {'is' if count == 1 else 'are'}" if count else f"{nobody} is"
        for count in (better, worse)
    )
    sentence = f"With the what-if, {figures}. On the whole, {better} better off and {worse} worse off."
    if (back := amended["agents"] - without["agents"]) > 0:
        sentence += (
            f" It brings back {counted(back, agents_of([layer]))}, and losses that pass through "
            f"{'it' if back == 1 else 'those'} are not counted in the case without it."
        )
    return sentence


def amended(result: Result) -> str:
    """So that nobody takes these figures for those of the data as it is."""
    given = [f"{flag(name)} {text}" for name in ("add_capital", "exposure") for text in result.options.get(name, [])]
    return f"The data is changed by {listed(given, most=4)}. " if given else ""
