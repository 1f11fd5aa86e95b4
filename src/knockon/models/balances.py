"""Each agent's buffer and weight, and which column they came from."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Ints, Mask
from knockon.models.choices import kind_of, named_column
from knockon.models.model import Model
from knockon.models.optional_columns import number_or_column
from knockon.support.errors import OptionError
from knockon.support.validation import read_number
from knockon.support.wording import Remarks, counted, listed, quoted
from knockon.system.cells import numbers
from knockon.system.scaling import refuse_percentages
from knockon.system.schema import BANK, FIRM, TABLES
from knockon.system.selection import require_column
from knockon.system.table import Table

MINIMUM_RATIO = 0.08
_EXCESS_CAPITAL = re.compile(r"capital - (.+) \* rwa")
_MOST_NAMED = 25


def column_values(agents: Table, name: str, option: str = "") -> Floats:
    """A numeric column, with NaN for a blank. A standard column that the data lacks is all blank."""
    if name in TABLES["agents"].columns and not option and name not in agents.columns:
        return np.full(agents.frame.height, np.nan)
    name = require_column(agents.frame, name, option)
    checked = agents.frame[name].dtype == pl.Float64 and name in TABLES["agents"].columns
    return (agents.frame[name] if checked else numbers(agents, name)).to_numpy()


def buffer_order(model: Model, layer: str) -> Sequence[str]:
    if kind_of(model).equity_buffers:
        return ("buffer", "equity", "capital")
    if layer == FIRM:
        return ("buffer", "total_assets", "equity")
    minimum = MINIMUM_RATIO if model.minimum_ratio is None else model.minimum_ratio
    return ("buffer", f"capital - {minimum} * rwa", "equity", "capital")


def minimum_ratios(agents: Table, given: float | str, usual: float, needed: Mask, remarks: Remarks) -> Floats:
    ratios = number_or_column(agents, given, "--minimum-ratio", remarks)
    if (blank := np.isnan(ratios) & needed).any():
        remarks.warn(f"{given} is blank, so the minimum ratio is {usual:g}, for {named_agents(agents.frame, blank)}.")
    return np.where(np.isnan(ratios), usual, ratios)


def _excess_capital(agents: Table, minimum: str, inside: Mask, remarks: Remarks) -> Floats:
    capital, rwa = column_values(agents, "capital"), column_values(agents, "rwa")
    given = minimum if (number := read_number(minimum)) is None else number
    return capital - minimum_ratios(agents, given, MINIMUM_RATIO, inside & ~np.isnan(capital + rwa), remarks) * rwa


def choose_buffers(
    agents: Table, members: dict[str, Mask], model: Model, remarks: Remarks
) -> tuple[Floats, dict[str, str | None]]:
    """Each layer uses the first column in which it has any figure."""
    buffer, chosen = np.full(agents.frame.height, np.nan), dict[str, str | None]()
    for layer, inside in members.items():
        named = named_column(model.buffer, layer)
        chosen[layer] = None
        for column in [named] if named else buffer_order(model, layer):
            if not named and column.split()[0] not in agents.columns:
                continue
            if excess := _EXCESS_CAPITAL.fullmatch(column):
                values = _excess_capital(agents, excess[1], inside, remarks)
            else:
                values = column_values(agents, column, "--buffer" if named else "")
            if named and not excess:
                refuse_percentages(agents, require_column(agents.frame, column, "--buffer"))
            if (inside & ~np.isnan(values)).any():
                np.copyto(buffer, values, where=inside)
                chosen[layer] = column
                break
    if model.minimum_ratio is not None and buffer_order(model, BANK)[1] not in filter(_is_excess, chosen.values()):
        number_or_column(agents, model.minimum_ratio, "--minimum-ratio", remarks)  # which must be sound all the same
        remarks.note(
            "--minimum-ratio changes no buffer here, since that takes a buffer of capital above a share of rwa. "
            "It only sets the line for capital ratios, where a result has those."
        )
    return buffer * model.buffer_scale, chosen


def _is_excess(column: str | None) -> bool:
    return _EXCESS_CAPITAL.fullmatch(column or "") is not None


def choose_weights(
    agents: Table,
    members: dict[str, Mask],
    model: Model,
    buffer: Floats,
    exposures: tuple[Ints, Ints, Floats],
    remarks: Remarks,
) -> tuple[Floats, dict[str, str]]:
    """Weights that sum to 1 within each layer."""
    weight, chosen = np.zeros(len(buffer)), {}
    for layer, inside in members.items():
        named = named_column(model.value, layer)
        for column in [named] if named else [*(c for c in ("value", "total_assets") if c in agents.columns), "buffer"]:
            if column == "buffer":
                values = np.maximum(buffer, 0.0)
            elif column == "equal":
                values = np.ones(len(buffer))
            elif column in ("claims", "debts"):
                creditor, debtor, amount = exposures
                within = amount * (inside[creditor] & inside[debtor])
                values = np.bincount(creditor if column == "claims" else debtor, within, len(buffer)).astype(float)
            else:
                values = column_values(agents, column, "--value" if named else "")
            chosen[layer] = column
            if (inside & ~np.isnan(values)).any():
                break
        if (negative := inside & (values < 0)).any():
            raise OptionError(
                f"--value: {column} is negative for {named_agents(agents.frame, negative)}. Name another column."
            )
        blank = inside & np.isnan(values)
        values = np.where(inside & ~blank, values, 0.0)
        if values.sum() == 0:
            remarks.warn(
                f"No agent in the layer {quoted(layer)} has any weight by {column}, so its risk is 0. "
                f"Choose another weight, such as --value {layer}=equal."
            )
            continue
        if blank.any():
            remarks.warn(
                f"{column} is blank for {counted(int(blank.sum()), 'agent')}, weighted as 0: "
                f"{named_agents(agents.frame, blank)}."
            )
        weight += values / values.sum()
    return weight, chosen


def named_agents(agents: pl.DataFrame, chosen: Mask) -> str:
    """In order of id, with names where they add something."""
    rows = agents.select(name for name in ("id", "name") if name in agents.columns).filter(chosen).sort("id")
    shown = [
        f"{row[0]} ({row[-1]})" if row[-1] not in (None, row[0]) else row[0] for row in rows.head(_MOST_NAMED).rows()
    ]
    return listed(shown, rows.height, _MOST_NAMED)
