"""The groups of options that analyses share, and reading a call's options.

A model option's default and help stand on `Model` alone. The groups repeat its name and type only because editors
cannot see through `**options`.
"""

import datetime as dt
import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypedDict, TypeVar, get_args

from knockon.support.kinds import (
    Address,
    Amounts,
    Book,
    ByLayer,
    Channels,
    Column,
    Count,
    Dates,
    FileOrFrame,
    Impact,
    Insolvent,
    LeverageOrColumn,
    Names,
    NotNegative,
    NotNegativeOrColumn,
    Positive,
    Preset,
    Prices,
    Share,
    ShareOrColumn,
    Shares,
    Text,
    Volatility,
    Who,
    parsed,
)

_Parameters = ParamSpec("_Parameters")
_Returned = TypeVar("_Returned")


class RunOptions(TypedDict, total=False):
    """Where to run.

    Speed:
        threads: Threads to use, instead of every core.
        scheduler: Spread the work over this Dask scheduler.
    """

    threads: Count | None
    scheduler: Address | None
    progress: bool
    _check_length: Callable[[str, int], None]  # lets the command line refuse a table too long for Excel in time
    _cache: object  # lets a study build its network once
    _shocks: object  # lets a study give several analyses the one scenario of its brief


class DateOptions(RunOptions, total=False):
    """For an analysis with no model.

    Model:
        date: Use only this date, or `last`.

    Output:
        unit: Label every amount with this, such as `EUR million`.
    """

    date: Dates | None
    unit: Text | None


class ShockKeys(TypedDict, total=False):
    """What describes a shock.

    Shocks:
        default: These agents default.
        shock: Each loses this share of its buffer.
        asset_shock: Each loses this share of its assets outside the network.
        loss: Each loses this amount, such as its loss in a solvency stress test.
        income: Each earns this amount. It comes off its own losses, and is not passed on.
        default_rate: This share of each borrower's debts goes bad. It is not for banks.
        rwa_growth: Risk-weighted assets grow by this share. That uses up buffer, but is not a loss.
        stop: Each firm loses this share of its capacity for a year. That spreads along supply chains, and the firms
            that it brings down default.
        price_shock: The price of this asset falls by this share, and its holders lose that at once.
        scenarios: A table with the columns `scenario`, `who`, and any of `default_rate`, `loss`, `income`,
            `rwa_growth`, `stop` and `stress`; or with a column for each scenario.
    """

    default: Who | None
    shock: Shares | None
    asset_shock: Shares | None
    loss: Amounts | None
    income: Amounts | None
    default_rate: Shares | None
    rwa_growth: Shares | None
    stop: Shares | None
    price_shock: Prices | None
    scenarios: FileOrFrame | None


class BufferKeys(TypedDict, total=False):
    preset: Preset
    buffer: ByLayer | None
    buffer_scale: Positive
    minimum_ratio: ShareOrColumn | None
    fail_at: ShareOrColumn | None
    capital_from: Column | None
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
    equity_volatility: Volatility | None
    rounds: Count | None
    alpha: Share | None
    haircut: Share | None
    channel_on: Channels
    channel_off: Channels
    nonlinearity: NotNegative
    external_recovery: Share
    network_recovery: Share


class NetworkKeys(CreditKeys, ValueKeys, BufferKeys, LayerKeys, RuleKeys):
    """Those of a model with no fire sales and no run."""


class MarketKeys(TypedDict, total=False):
    fire_sales: bool
    impact: Impact | None
    impact_scale: NotNegative
    max_leverage: LeverageOrColumn
    strict_leverage: bool


class CallKeys(TypedDict, total=False):
    run: ShareOrColumn
    flight: NotNegativeOrColumn


class SaleKeys(MarketKeys, CallKeys):
    """Those of the channels, in which agents sell assets."""


class SupplyKeys(TypedDict, total=False):
    irreplaceable: bool


class HaltKeys(SupplyKeys, total=False):
    halt_defaulted: bool


class ModelKeys(NetworkKeys, SaleKeys, HaltKeys):
    """Every keyword of `Model`."""


class StoredOptions(ModelKeys, total=False):
    """`[options]` of `knockon.toml`."""

    model: str
    book: Book
    unit: str
    date: str | dt.date | list[str | dt.date]


def parses_options(function: Callable[_Parameters, _Returned]) -> Callable[_Parameters, _Returned]:
    """Parses each option by its kind before the function sees it."""
    annotations, signature = dict(function.__annotations__), inspect.signature(function)
    for group in get_args(annotations.get("options")):
        annotations |= group.__annotations__

    @wraps(function)
    def with_parsed_options(*arguments: _Parameters.args, **options: _Parameters.kwargs) -> _Returned:
        options.update({name: parsed(name, annotations.get(name), value) for name, value in options.items()})
        return function(*arguments, **options)

    # The shocks stand among `**options` in the source, and by name for `help` and notebooks.
    if "default" in annotations:
        *own, rest = signature.parameters.values()
        shocks = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            for name, annotation in ShockKeys.__annotations__.items()
        ]
        vars(with_parsed_options)["__signature__"] = signature.replace(parameters=[*own, *shocks, rest])
    return with_parsed_options
