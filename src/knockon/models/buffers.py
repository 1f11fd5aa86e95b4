"""Each agent's buffer: which column it comes from, and at which capital ratio a bank fails."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Mask
from knockon.models.balances import column_values, first_filled, named_agents
from knockon.models.choices import kind_of, named_column
from knockon.models.model import Model
from knockon.models.optional_columns import number_or_column, own_column
from knockon.models.presets import FAILURE_POINT, SUPERVISORY
from knockon.models.rules import CLEARING
from knockon.support.errors import OptionError
from knockon.support.validation import read_number
from knockon.support.wording import Remarks
from knockon.system.schema import BANK, FIRM
from knockon.system.table import Table

BASEL_MINIMUMS = {"rwa": 0.08, "total_assets": 0.03}  # by what a ratio is measured against, in order of choice


class Excess(NamedTuple):
    """Capital above a ratio. A result names such a buffer by its text."""

    capital: str
    ratio: float | str  # or a column of them
    denominator: str

    @staticmethod
    def read(text: str | None) -> "Excess | None":
        if (parts := re.fullmatch(r"(.+?) - (.+) \* (rwa|total_assets)", text or "")) is None:
            return None
        return Excess(parts[1], parts[2] if (number := read_number(parts[2])) is None else number, parts[3])

    def __str__(self) -> str:
        return self.capital if self.ratio == 0 else f"{self.capital} - {self.ratio} * {self.denominator}"


class Source(NamedTuple):
    """Of one layer's buffers."""

    name: str | None
    fail_at: float | str | None = None


def capital_columns(agents: Table, model: Model) -> tuple[str, ...]:
    """Those that may be the capital in a ratio, in order of choice."""
    named = model.capital_from and own_column(agents, model.capital_from)
    return tuple(dict.fromkeys(filter(None, (named, "capital", "equity"))))


def buffer_order(agents: Table, model: Model, layer: str) -> list[str | Excess]:
    """Where no point of failure is set."""
    if layer == FIRM and not kind_of(model).equity_buffers:
        return ["buffer", "total_assets", "equity"]
    minimum, order = BASEL_MINIMUMS["rwa"] if model.minimum_ratio is None else model.minimum_ratio, list[str | Excess]()
    if model.capital_from and layer != FIRM:
        order += [Excess(named := capital_columns(agents, model)[0], minimum, "rwa"), named]
    order += [Excess("capital", minimum, "rwa"), "equity", "capital"]
    return ["buffer", *(each for each in order if isinstance(each, str) or not kind_of(model).equity_buffers)]


def minimum_ratios(agents: Table, given: float | str | None, usual: float, needed: Mask, remarks: Remarks) -> Floats:
    if not isinstance(given, str):
        return np.broadcast_to(float(usual if given is None else given), needed.shape)
    ratios = number_or_column(agents, given, "--minimum-ratio", remarks)
    if (blank := np.isnan(ratios) & needed).any():
        remarks.warn(f"{given} is blank, so the minimum ratio is {usual:g}, for {named_agents(agents.frame, blank)}.")
    return np.where(np.isnan(ratios), usual, ratios)


def choose_buffers(
    agents: Table, members: dict[str, Mask], model: Model, remarks: Remarks
) -> tuple[Floats, dict[str, Source]]:
    buffer, sources, follows_minimum = np.full(agents.frame.height, np.nan), dict[str, Source](), False
    for layer, inside in members.items():
        if (point := failure_point(agents, layer, inside, model)) is not None:
            values, sources[layer] = (
                _above_failure(agents, inside, point, model, remarks),
                Source(str(point), point.ratio),
            )
        else:
            values, column = _first_buffer(agents, layer, inside, model, remarks)
            sources[layer] = Source(None if column is None else str(column))
            follows_minimum |= isinstance(column, Excess) and column.ratio == model.minimum_ratio
        np.copyto(buffer, values, where=inside)
    has_point = any(source.fail_at is not None for source in sources.values())
    if model.fail_at is not None and not has_point:
        remarks.warn(
            "--fail-at has no effect: it takes banks with capital or equity, whose buffer --buffer does not name."
        )
    if model.minimum_ratio is not None and not follows_minimum and not has_point:
        number_or_column(agents, model.minimum_ratio, "--minimum-ratio", remarks)  # which must be sound all the same
        remarks.note(
            "--minimum-ratio changes no buffer here, since that takes a buffer of capital above a share of rwa. "
            "It only sets the line for capital ratios, where a result has those."
        )
    return buffer * model.buffer_scale, sources


def _first_buffer(
    agents: Table, layer: str, inside: Mask, model: Model, remarks: Remarks
) -> tuple[Floats, str | Excess | None]:
    """From the first column in which the layer has any figure."""
    order, named = buffer_order(agents, model, layer), named_column(model.buffer, layer)
    if named:
        order = [named if own_column(agents, named) else Excess.read(named) or named]
    for column in order:
        if not named and (column if isinstance(column, str) else column.capital) not in agents.columns:
            continue
        if isinstance(column, Excess):
            capital, size = (column_values(agents, name, "") for name in (column.capital, column.denominator))
            needed, usual = inside & ~np.isnan(capital + size), BASEL_MINIMUMS[column.denominator]
            values = capital - minimum_ratios(agents, column.ratio, usual, needed, remarks) * size
        else:
            values = column_values(agents, column, "--buffer" if named else "")
        if (inside & ~np.isnan(values)).any():
            return values, column
    return np.full(len(inside), np.nan), None


def failure_point(agents: Table, layer: str, inside: Mask, model: Model) -> Excess | None:
    """The layer's, if `fail_at` or the preset sets one. A column `buffer` overrides only the preset's."""
    if model.fail_at is None and (model.preset != SUPERVISORY or first_filled(agents, inside, ["buffer"])):
        return None
    if layer == FIRM or named_column(model.buffer, layer) or kind_of(model).rule is CLEARING:
        return None
    capital = first_filled(agents, inside, capital_columns(agents, model))
    denominator = first_filled(agents, inside, BASEL_MINIMUMS)
    if capital is None or (layer != BANK and denominator != "rwa"):
        return None
    if denominator is None and model.fail_at:
        raise OptionError(
            "--fail-at is a share of rwa or total_assets, and the banks have neither. Add one, or give 0."
        )
    return Excess(capital, _usual_point(denominator) if model.fail_at is None else model.fail_at, denominator or "rwa")


def _usual_point(denominator: str | None) -> float:
    return FAILURE_POINT if denominator == "rwa" else 0.0


def _points(agents: Table, inside: Mask, point: Excess, model: Model, remarks: Remarks) -> Floats:
    ratios = number_or_column(agents, point.ratio, "--fail-at", remarks)
    usual = BASEL_MINIMUMS[point.denominator] if point.ratio == model.minimum_ratio else _usual_point(point.denominator)
    if (blank := np.isnan(ratios) & inside).any():
        remarks.warn(
            f"{point.ratio} is blank, so failure is at a ratio of {usual:g}, for {named_agents(agents.frame, blank)}."
        )
    return np.where(np.isnan(ratios), usual, ratios)


def _above_failure(agents: Table, inside: Mask, point: Excess, model: Model, remarks: Remarks) -> Floats:
    capital, size = column_values(agents, point.capital), column_values(agents, point.denominator)
    ratios = _points(agents, inside, point, model, remarks)
    if (blank := inside & np.isnan(size) & ~np.isnan(capital) & (ratios > 0)).any():
        remarks.warn(
            f"{point.denominator} is blank for {named_agents(agents.frame, blank)}, so failure there is the loss of "
            f"all {point.capital}."
        )
    return capital - ratios * np.where(np.isnan(size), 0.0, size)


def failure_ratios(agents: Table, sources: Mapping[str, str | None], model: Model) -> Floats:
    """The share of rwa that each one's buffer is above, or 0. `sources` names each layer's buffers."""
    ratios = np.zeros(agents.frame.height)
    for layer, source in sources.items():
        if (point := Excess.read(source)) is not None and point.denominator == "rwa":
            inside = (agents.frame["layer"] == layer).to_numpy()
            np.copyto(ratios, _points(agents, inside, point, model, Remarks()), where=inside)
    return ratios


def check_failure_points(agents: Table, layers: Sequence[str], model: Model) -> None:
    """A bank that failed above its minimum would never be seen to breach it."""
    if model.fail_at is None and model.preset != SUPERVISORY:
        return
    agents, quiet = agents.with_frame(agents.frame.filter(pl.col("layer") != FIRM)), Remarks()
    for layer in layers:
        inside = (agents.frame["layer"] == layer).to_numpy()
        if not inside.any() or (point := failure_point(agents, layer, inside, model)) is None:
            continue
        ratios = _points(agents, inside, point, model, quiet)
        minimum = minimum_ratios(agents, model.minimum_ratio, BASEL_MINIMUMS[point.denominator], inside, quiet)
        if (above := inside & (ratios > minimum)).any():
            row, whose = int(above.argmax()), "--fail-at" if model.fail_at is not None else "The preset's --fail-at"
            is_own = isinstance(point.ratio, str) or isinstance(model.minimum_ratio, str)
            place = f" for {named_agents(agents.frame, np.arange(len(above)) == row)} at {agents.place(row)}" * is_own
            raise OptionError(
                f"{whose} is {100 * ratios[row]:.4g}% of {point.denominator}{place}, which is above the minimum of "
                f"{100 * minimum[row]:.4g}%. A bank cannot fail before it breaches. Give a lower --fail-at, or a "
                "higher --minimum-ratio."
            )
