"""The agents' figures, and each one's weight with the column that it came from."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from knockon.engine.core.graph import as_slice
from knockon.engine.core.kernel import Floats, Ints, Mask
from knockon.models.choices import named_column
from knockon.models.model import Model
from knockon.models.optional_columns import column_for
from knockon.support.errors import OptionError
from knockon.support.wording import Remarks, counted, in_shell, listed, quoted
from knockon.system.cells import named_numbers
from knockon.system.schema import TABLES
from knockon.system.table import Table

_MOST_NAMED = 25


def column_values(agents: Table, name: str, option: str = "", remarks: Remarks | None = None) -> Floats:
    """A numeric column, with NaN for a blank. A standard column that the data lacks is all blank."""
    if name in TABLES["agents"].columns and not option and name not in agents.columns:
        return np.full(agents.frame.height, np.nan)
    name = column_for(agents, name, option)
    checked = agents.frame[name].dtype == pl.Float64 and name in TABLES["agents"].columns
    values = agents.frame[name] if checked else named_numbers(agents, name, remarks or Remarks())
    return values.fill_null(np.nan).to_numpy()  # three times as fast as leaving the blanks to `to_numpy`


def first_filled(agents: Table, inside: Mask, columns: Iterable[str]) -> str | None:
    """The first of these columns in which a layer has any figure."""
    own = agents.with_frame(agents.frame[as_slice(inside)])
    present = (column for column in columns if column in agents.frame.columns)
    return next((column for column in present if not np.isnan(column_values(own, column)).all()), None)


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
                values = column_values(agents, column, "--value" if named else "", remarks)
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
                f"Choose another weight, such as --value {in_shell(layer + '=equal')}."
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
