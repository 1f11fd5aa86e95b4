"""The columns of amounts that a model's options name."""

from collections.abc import Iterator, Sequence

import polars as pl

from knockon.models.channels import has_calls
from knockon.models.choices import named_column
from knockon.models.model import Model
from knockon.models.optional_columns import amounts_in, column_for, own_column, units_of
from knockon.support.errors import OptionError
from knockon.support.wording import Remarks, quoted
from knockon.system.schema import BANK, TABLES, Kind
from knockon.system.snapshot import Snapshot
from knockon.system.table import Table
from knockon.system.units import Stated


def with_named_amounts(snapshot: Snapshot, model: Model, layers: Sequence[str], remarks: Remarks) -> Table:
    """The agents, with the columns that give their capital and their buffers checked and made numbers."""
    agents = snapshot.tables["agents"]
    capital = model.capital_from and column_for(agents, model.capital_from, "--capital-from")
    columns = dict.fromkeys(filter(None, [capital, *_buffers(agents, model, layers)]))
    frame = agents.frame.with_columns(
        pl.Series(column, amounts_in(agents, column, snapshot, remarks, Kind.NUMBER), nan_to_null=True)
        for column in columns
    )
    is_bank = frame["layer"] == BANK
    if capital and frame[capital].filter(is_bank if is_bank.any() else ~is_bank).count() == 0:
        raise OptionError(f"--capital-from: {quoted(capital)} is blank for every bank. Name another column.")
    return agents.with_frame(frame)


def named_units(snapshot: Snapshot, model: Model, layers: Sequence[str]) -> Iterator[Stated]:
    agents, exposures = snapshot.tables["agents"], snapshot.tables["exposures"]
    cash = ["liquidity_surplus", "saleable_assets"] if has_calls(model) else []
    cash += ["runnable"] if model.run or model.flight else []
    of_agents = [model.capital_from, *_buffers(agents, model, layers), *cash]
    for table, names in ((agents, of_agents), (exposures, [model.collateral_from])):
        for column in filter(None, (own_column(table, name) for name in names if name)):
            yield from units_of(table, column)


def _buffers(agents: Table, model: Model, layers: Sequence[str]) -> list[str]:
    """Those of the table's own columns of money are checked already."""
    named = (own_column(agents, name) for layer in layers if (name := named_column(model.buffer, layer)))
    return [column for column in named if column and column not in TABLES["agents"].money]
