"""A Model: which channels carry stress, what absorbs it, and how it spreads."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields

from knockon.models.catalogue import CREDIT, FUNDING, MODELS
from knockon.models.presets import options_of, starts_from_its_preset
from knockon.support.errors import OptionError
from knockon.support.kinds import (
    ByLayer,
    Channels,
    Column,
    Count,
    Impact,
    Insolvent,
    LeverageOrColumn,
    Names,
    NotNegative,
    NotNegativeOrColumn,
    Positive,
    Preset,
    Share,
    ShareOrColumn,
    Text,
    Volatility,
    parsed,
)
from knockon.support.validation import (
    flag,
)
from knockon.support.wording import did_you_mean, listed, quoted
from knockon.system.selection import as_list, comma_separated

EVERY = "*"


@starts_from_its_preset
@dataclass(frozen=True)
class Model:
    """docs/methods.md defines each model and option.

    Attributes:
        name: `feedback`, `one-way`, `liquidity`, `debtrank`, `debtrank-original`, `debtrank-nonlinear`,
            `default-cascade`, `funding-cascade` or `clearing`.
        preset: A set of assumptions, which any option that you give overrides. `papers` is severe, and built to rank.
            `supervisory` recovers 55%, values claims on banks at an equity volatility of 30%, and lets a bank fail at
            4.5% of rwa.
        recovery: The share of a claim that is recovered when its debtor defaults.
        recovery_from: Take each recovery from this column of the exposures, or else of the debtor. A blank takes
            `recovery`.
        lgd_from: The same for a column of losses given default, which are 1 less the recovery.
        collateral_from: This column of the exposures is an amount that comes off each claim first.
        equity_volatility: Value claims on banks by their chance of default, at this yearly volatility of their equity,
            such as 0.3. A column applies to whoever has a figure. With `none`, a claim follows its debtor's buffer.
        rounds: Stop after this many rounds, instead of at the limit.
        buffer: The column that absorbs losses, such as `equity` or `firm=equity`.
        buffer_scale: Multiply every buffer by this.
        minimum_ratio: The capital ratio that a bank must keep, or a column of them. Unless it fails at another,
            its buffer is its capital above that. By default 8% of rwa, or else 3% of total assets, which leaves the
            buffer as it is.
        fail_at: The capital ratio at which a bank fails, or a column of them. Its buffer is its capital above that.
            Between this and the minimum, it is in breach but standing.
        capital_from: The column with the capital in the buffer and the ratios, such as CET1.
        value: Weigh agents by a column, or by `equal`, `claims` or `debts`.
        cap_vulnerability: No one counterparty takes more than the whole buffer.
        insolvent: Agents with no buffer: `drop` them, let them `fail` at the start, or stop with an `error`.
        alpha: The share of funding that a creditor in default withdraws. Under `funding-cascade`, 0.35 by default.
        haircut: In a run or under `funding-cascade`, the share of its value that an asset loses when it is sold for
            cash. By default the agents' column `haircut`, or else 0.5.
        layers: Use only these layers.
        channel_on: Add a channel: `credit` or `funding`, alone or with the creditor's and the debtor's layer, such
            as `funding:firm:firm`.
        channel_off: Remove a channel, given in the same form. This wins over adding it.
        nonlinearity: The steepness of `debtrank-nonlinear`.
        external_recovery: Under `clearing`, the share of its outside assets that a failed agent can pay out.
        network_recovery: The same for what it receives from the network.

    Fire sales:
        fire_sales: Holders that are over their limit on leverage sell assets, which lowers prices for all.
        impact: How sales move prices: `sqrt`, `linear` or `exponential`. By default `sqrt` if the assets have a
            volatility and a daily volume, and else `linear`.
        impact_scale: The factor of the impact `sqrt`.
        max_leverage: The limit on total assets over equity, or a column of them.
        strict_leverage: A bank that starts above the limit sells down to it, even with no shock.

    Runs and redemptions:
        run: The share of each agent's `runnable` funding that leaves, or a column of shares.
        flight: The further share that leaves for each whole buffer that the agent loses, or a column of them.

    Supply chains:
        irreplaceable: No firm's customers can turn to the rest of its sector.
        halt_defaulted: A firm that defaults, for whatever cause, also stops producing.
    """

    name: Text = "feedback"
    _: KW_ONLY
    preset: Preset = "papers"
    recovery: Share = 0.0
    recovery_from: Column | None = None
    lgd_from: Column | None = None
    collateral_from: Column | None = None
    equity_volatility: Volatility | None = None
    rounds: Count | None = None
    buffer: ByLayer | None = None
    buffer_scale: Positive = 1.0
    minimum_ratio: ShareOrColumn | None = None
    fail_at: ShareOrColumn | None = None
    capital_from: Column | None = None
    value: ByLayer | None = None
    cap_vulnerability: bool = False
    insolvent: Insolvent = "drop"
    alpha: Share | None = None
    haircut: Share | None = None
    layers: Names | None = None
    channel_on: Channels = ()
    channel_off: Channels = ()
    nonlinearity: NotNegative = 1.0
    external_recovery: Share = 1.0
    network_recovery: Share = 1.0
    fire_sales: bool = False
    impact: Impact | None = None
    impact_scale: NotNegative = 1.5
    max_leverage: LeverageOrColumn = 33.0
    strict_leverage: bool = False
    run: ShareOrColumn = 0.0
    flight: NotNegativeOrColumn = 0.0
    irreplaceable: bool = False
    halt_defaulted: bool = False

    def __post_init__(self) -> None:
        if self.name not in MODELS:
            hint = did_you_mean(str(self.name), MODELS) or f" The models are {listed(list(MODELS))}."
            raise OptionError(f"--model {quoted(self.name)} is unknown.{hint}")
        for field in fields(self):
            object.__setattr__(self, field.name, parsed(field.name, field.type, getattr(self, field.name)))
        if self.recovery_from is not None and self.lgd_from is not None:
            raise OptionError("--recovery-from and --lgd-from each set the recovery. Give only one.")
        for option in ("recovery_from", "lgd_from", "collateral_from", "capital_from"):
            if (name := getattr(self, option)) is not None and not (isinstance(name, str) and name.strip()):
                raise OptionError(f"{flag(option)} is {name!r}. Give the name of a column.")
        normal = {
            "buffer": _by_layer(self.buffer, "--buffer"),
            "value": _by_layer(self.value, "--value"),
            "layers": tuple(comma_separated(self.layers)) or None,
            "channel_on": tuple(":".join(_channel(text, "--channel-on")) for text in as_list(self.channel_on)),
            "channel_off": tuple(":".join(_channel(text, "--channel-off")) for text in as_list(self.channel_off)),
        }
        for name, value in normal.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        changed = (f"{name}={value!r}" for name, value in own_options(self).items())
        return f"Model({', '.join([repr(self.name), *changed])})"


def own_options(model: Model) -> dict[str, object]:
    """The fewest keywords that give this model: its preset, and what differs from that."""
    usual = {each.name: each.default for each in fields(Model)[1:]} | options_of(model.preset, model.name)
    return {name: getattr(model, name) for name in usual if getattr(model, name) != usual[name]}


def _by_layer(choices: ByLayer | None, option: str) -> tuple[str, ...] | None:
    if isinstance(choices, Mapping):
        choices = [f"{layer}={column}" for layer, column in choices.items()]
    columns: dict[str, str] = {}
    for choice in as_list(choices):
        layer, column = (part.strip() for part in choice.split("=", 1)) if "=" in choice else (EVERY, choice.strip())
        if columns.setdefault(layer, column) != column or not layer or not column:
            raise OptionError(
                f"{option} {quoted(choice)} is not clear. Give one COLUMN, or LAYER=COLUMN for each layer."
            )
    return tuple(f"{layer}={column}" for layer, column in columns.items()) or None


def _channel(text: str, option: str) -> list[str]:
    parts = [part.strip() for part in text.split(":")]
    if len(parts) not in (1, 3) or parts[0] not in (CREDIT, FUNDING, EVERY) or not all(parts):
        raise OptionError(
            f"{option} {quoted(text)} is not a channel. Give credit or funding, alone or with the creditor's and "
            "the debtor's layer, such as funding:bank:firm."
        )
    return parts if len(parts) == 3 else [parts[0], EVERY, EVERY]
