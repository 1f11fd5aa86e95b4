"""A Model: which channels carry stress, what absorbs it, and how it spreads."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, Literal

from knockon.engine.core.outcomes import Rule
from knockon.models.catalogue import CREDIT, FUNDING, MODELS, Kind
from knockon.support.errors import OptionError
from knockon.support.validation import flag, require_choice, require_count, require_positive, require_share
from knockon.support.wording import did_you_mean, listed, quoted
from knockon.system.selection import as_list

ByLayer = str | Sequence[str] | Mapping[str, str]
EVERY = "*"
OWN_OPTIONS = {"nonlinearity": "debtrank-nonlinear", "external_recovery": "clearing", "network_recovery": "clearing"}
_NOT_FOR_CLEARING = ("recovery", "rounds", "cap_vulnerability", "channel_on", "channel_off")


@dataclass(frozen=True)
class Model:
    """docs/methods.md defines each model and option.

    Attributes:
        name: `feedback`, `one-way`, `liquidity`, `debtrank`, `debtrank-original`, `debtrank-nonlinear`,
            `default-cascade` or `clearing`.
        recovery: The share of a claim that is recovered when its debtor defaults.
        rounds: Stop after so many rounds, instead of at the limit.
        buffer: The column that absorbs losses: `"equity"`, `"firm=equity"`, a list of those, or a dict by layer.
        buffer_scale: Multiplies every buffer.
        value: The column that weighs agents, or `equal`, `claims` or `debts`; by layer like `buffer`.
        cap_vulnerability: Let no single counterparty take more than the whole buffer.
        insolvent: What becomes of agents with no buffer: `drop` them, let them `fail` at the start, or `error`.
        alpha: The share of funding that a creditor in default withdraws.
        layers: Use only these layers.
        channel_on: Channels to add, as `SIDE` or `SIDE:CREDITOR:DEBTOR`, such as `funding:bank:bank`.
        channel_off: Channels to take away, in the same form. These win over `channel_on`.
        nonlinearity: The steepness a of `debtrank-nonlinear`.
        external_recovery: Under `clearing`, the share of its outside assets that a failed agent can pay out.
        network_recovery: The same for what it receives from the network.
    """

    name: str = "feedback"
    _: KW_ONLY
    recovery: float = 0.0
    rounds: int | None = None
    buffer: ByLayer | None = None
    buffer_scale: float = 1.0
    value: ByLayer | None = None
    cap_vulnerability: bool = False
    insolvent: Literal["drop", "fail", "error"] = "drop"
    alpha: float | None = None
    layers: str | Sequence[str] | None = None
    channel_on: str | Sequence[str] = ()
    channel_off: str | Sequence[str] = ()
    nonlinearity: float = 1.0
    external_recovery: float = 1.0
    network_recovery: float = 1.0

    def __post_init__(self) -> None:
        if self.name not in MODELS:
            hint = did_you_mean(str(self.name), MODELS) or f" The models are {listed(list(MODELS))}."
            raise OptionError(f"--model {quoted(self.name)} is unknown.{hint}")
        require_share(self.recovery, "--recovery")
        if self.alpha is not None:
            require_share(self.alpha, "--alpha")
        if self.rounds is not None:
            require_count(self.rounds, "--rounds")
        require_positive(self.buffer_scale, "--buffer-scale")
        require_choice(self.insolvent, ("drop", "fail", "error"), "--insolvent")
        require_share(self.external_recovery, "--external-recovery")
        require_share(self.network_recovery, "--network-recovery")
        if self.nonlinearity != 0:
            require_positive(self.nonlinearity, "--nonlinearity")
        normal = {
            "rounds": None if self.rounds is None else int(self.rounds),
            "buffer": _by_layer(self.buffer, "--buffer"),
            "value": _by_layer(self.value, "--value"),
            "layers": tuple(comma_separated(self.layers)) or None,
            "channel_on": tuple(":".join(_channel(text, "--channel-on")) for text in as_list(self.channel_on)),
            "channel_off": tuple(":".join(_channel(text, "--channel-off")) for text in as_list(self.channel_off)),
        }
        for field, value in normal.items():
            object.__setattr__(self, field, value)

    def _refuse_unused(self) -> None:
        """An option that this model would ignore is more likely a mistake than a wish."""
        for option, owner in OWN_OPTIONS.items():
            if self.name != owner and getattr(self, option) != getattr(Model, option):
                raise OptionError(f"{flag(option)} is for the model {owner}. Add --model {owner}, or leave it out.")
        for option in _NOT_FOR_CLEARING if self.name == "clearing" else ():
            if getattr(self, option) != getattr(Model, option):
                raise OptionError(
                    f"{flag(option)} does not apply to clearing, where payments follow from the balance sheets. "
                    "Leave it out; --external-recovery and --network-recovery set what default costs."
                )

    def _renamed(self, name: str) -> "Model":
        """The same options under another model, less those that are only for others."""
        return replace(self, name=name, **{o: getattr(Model, o) for o, owner in OWN_OPTIONS.items() if owner != name})

    def __repr__(self) -> str:
        changed = [f.name for f in fields(self)[1:] if getattr(self, f.name) != f.default]
        return f"Model({', '.join([repr(self.name), *(f'{name}={getattr(self, name)!r}' for name in changed)])})"

    @property
    def _kind(self) -> Kind:
        return MODELS[self.name]

    @property
    def _is_differential(self) -> bool:
        return self._kind.rule == Rule.DIFFERENTIAL

    def _require_limit(self, what: str) -> None:
        if not self._is_differential:
            usable = [name for name, kind in MODELS.items() if kind.rule == Rule.DIFFERENTIAL]
            raise OptionError(
                f"{what} works for the differential models, and not {self.name}. They are {listed(usable)}."
            )
        if self.rounds is not None:
            raise OptionError(f"{what} works on the limit. Leave --rounds out.")

    def _passes(self, side: str, creditor: str, debtor: str) -> bool:
        def named_in(channels: Iterable[str]) -> bool:
            return any(
                all(part in (EVERY, own) for part, own in zip(text.split(":"), (side, creditor, debtor), strict=True))
                for text in channels
            )

        return not named_in(self.channel_off) and (
            named_in(self.channel_on) or self._kind.passes(side, creditor, debtor)
        )

    def _column(self, option: Literal["buffer", "value"], layer: str) -> str | None:
        choices = dict(choice.split("=", 1) for choice in getattr(self, option) or ())
        column: str | None = choices.get(layer, choices.get(EVERY))
        return column

    def _named_layers(self) -> list[tuple[str, str]]:
        """Each layer that an option names, with that option."""
        named = [("--layers", layer) for layer in self.layers or ()]
        for option in ("buffer", "value"):
            named += [(f"--{option}", choice.split("=")[0]) for choice in getattr(self, option) or ()]
        for option, channels in (("--channel-on", self.channel_on), ("--channel-off", self.channel_off)):
            named += [(option, layer) for channel in channels for layer in channel.split(":")[1:]]
        return [(option, layer) for option, layer in named if layer != EVERY]


def comma_separated(values: Any) -> list[str]:
    return [part.strip() for value in as_list(values) for part in value.split(",") if part.strip()]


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
