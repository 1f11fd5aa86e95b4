"""The kinds of value that options take, and the groups of options that analyses share.

A kind's name tells the command line how to read the option; see `cli/flags.py`. A model option's default and help
stand on `Model` alone. The groups repeat its name and type only because editors cannot see through `**options`.
"""

import datetime as dt
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias, TypedDict

if TYPE_CHECKING:
    from distributed import Client

Amount: TypeAlias = float  # in the data's currency
Share: TypeAlias = float  # from 0 to 1
Risk: TypeAlias = float
File: TypeAlias = str | os.PathLike[str]
Folder: TypeAlias = File
Column: TypeAlias = str  # of the agents
ShareOrColumn: TypeAlias = float | str  # one for all agents, or a column of theirs
NumberOrColumn: TypeAlias = ShareOrColumn
Texts: TypeAlias = str | Sequence[str]
Columns: TypeAlias = Texts
Channels: TypeAlias = Texts
Names: TypeAlias = Texts  # each of which may be several, with commas between them
Levels: TypeAlias = float | str | Sequence[float | str]
Who: TypeAlias = str | Iterable[str]
Sized: TypeAlias = str | Iterable[str] | Mapping[str, float]
Amounts: TypeAlias = Sized
Pairs: TypeAlias = str | Iterable[str] | Mapping[tuple[str, str], float]
Prices: TypeAlias = Sized
ByLayer: TypeAlias = str | Sequence[str] | Mapping[str, str]
Dates: TypeAlias = dt.date | str | Iterable[dt.date | str]
Insolvent: TypeAlias = Literal["drop", "fail", "error"]
Impact: TypeAlias = Literal["sqrt", "linear", "exponential"]
Format: TypeAlias = Literal["csv", "parquet", "xlsx", "dta"]
Address: TypeAlias = "str | Client"


class RunOptions(TypedDict, total=False):
    """Where to run.

    Speed:
        threads: Threads to use, instead of every core.
        scheduler: Spread the work over this Dask scheduler.
    """

    threads: int | None
    scheduler: "Address | None"
    progress: bool
    _check_length: Callable[[str, int], None]  # lets the command line refuse a table too long for Excel in time
    _cache: object  # lets a study build its network once


class DateOptions(RunOptions, total=False):
    """For an analysis with no model.

    Model:
        date: Use only this date, or `last`.

    Output:
        unit: Label every amount with this, such as `EUR million`.
    """

    date: Dates | None
    unit: str | None


class BufferKeys(TypedDict, total=False):
    buffer: ByLayer | None
    buffer_scale: float
    minimum_ratio: ShareOrColumn | None
    insolvent: Insolvent


class LayerKeys(TypedDict, total=False):
    layers: Names | None


class ValueKeys(TypedDict, total=False):
    value: ByLayer | None


class CreditKeys(TypedDict, total=False):
    recovery: Share
    recovery_from: Column | None
    lgd_from: Column | None
    collateral_from: Column | None
    cap_vulnerability: bool


class RuleKeys(TypedDict, total=False):
    rounds: int | None
    alpha: Share | None
    haircut: Share | None
    channel_on: Channels
    channel_off: Channels
    nonlinearity: float
    external_recovery: Share
    network_recovery: Share


class NetworkKeys(CreditKeys, ValueKeys, BufferKeys, LayerKeys, RuleKeys):
    """Those of a model with no fire sales."""


class SaleKeys(TypedDict, total=False):
    fire_sales: bool
    impact: Impact | None
    impact_scale: float
    max_leverage: NumberOrColumn
    strict_leverage: bool


class ModelKeys(NetworkKeys, SaleKeys):
    """Every keyword of `Model`."""


class StoredOptions(ModelKeys, total=False):
    """`[options]` of `knockon.toml`."""

    model: str
    unit: str
    date: str | dt.date | list[str | dt.date]
