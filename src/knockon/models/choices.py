"""What a Model's options come to, for Knockon's own modules. As methods, these would be public."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast

from knockon.models.catalogue import FUNDING, MODELS, Kind
from knockon.models.channels import CHANNELS, FIRE_SALES, LossChannel, has_calls
from knockon.models.model import EVERY, Model, own_options
from knockon.models.presets import SUPERVISORY
from knockon.models.rules import DIFFERENTIAL, VALUATION
from knockon.support.errors import OptionError
from knockon.support.kinds import ByLayer
from knockon.support.options import CreditKeys, ModelKeys
from knockon.support.validation import flag
from knockon.support.wording import listed
from knockon.system.schema import BANK
from knockon.system.selection import as_list

OWN_OPTIONS = {option: name for name, kind in MODELS.items() for option in kind.rule.options}
SALE_OPTIONS = FIRE_SALES.options
_NOT_FOR_CLEARING = (*CreditKeys.__annotations__, "rounds", "channel_on", "channel_off", "fail_at")


def kind_of(model: Model) -> Kind:
    return _kind(model.name, model.equity_volatility)


def kind_in(options: Mapping[str, object]) -> Kind | None:
    """That of a result, if it has a model."""
    if not isinstance(name := options.get("model"), str) or name not in MODELS:
        return None
    kind = _kind(name, options.get("equity_volatility"))
    narrower = kind.under_supervisory if options.get("preset") == SUPERVISORY else None
    return replace(kind, description=narrower or kind.description)


def _kind(name: str, volatility: object) -> Kind:
    kind = MODELS[name]
    return replace(kind, rule=VALUATION) if volatility is not None and kind.rule is DIFFERENTIAL else kind


def name_in_words(model: Model) -> str:
    """To say what a rule cannot do."""
    return f"{model.name} with an equity volatility" if kind_of(model).rule is VALUATION else model.name


def is_differential(model: Model) -> bool:
    """Whether every agent passes on just its stress, which is not so with an equity volatility."""
    return kind_of(model).rule is DIFFERENTIAL


def has_slopes(model: Model) -> bool:
    """Whether its final loss can be split among its causes."""
    return MODELS[model.name].rule is DIFFERENTIAL and model.rounds is None


def needs_history(model: Model) -> bool:
    """Whether α depends on who lent at earlier dates."""
    return kind_of(model).short_term_funding and fixed_alpha(model) is None


def fixed_alpha(model: Model) -> float | None:
    return kind_of(model).usual_alpha if model.alpha is None else model.alpha


def goes_with(option: str, name: str) -> bool:
    """Not if the option is only for other models than this one."""
    if option == "equity_volatility":
        return name not in MODELS or MODELS[name].rule is DIFFERENTIAL
    return OWN_OPTIONS.get(option, name) == name


def without_idle_haircut(model: Model) -> Model:
    """For a haircut that was meant for another model, or for a run that is now off."""
    return model if model.haircut is None or has_calls(model) else replace(model, haircut=None)


def model_of(name: str, options: Mapping[str, object]) -> Model:
    """From the model options among these. The Model checks their values."""
    return Model(name, **cast(ModelKeys, {key: options[key] for key in ModelKeys.__annotations__ if key in options}))


def renamed(model: Model, name: str) -> Model:
    """The same options under another model, less those that are only for others."""
    options = {option: value for option, value in own_options(model).items() if goes_with(option, name)}
    return without_idle_haircut(model_of(name, options))


def channel_is_on(model: Model, side: str, creditor: str, debtor: str) -> bool:
    def named_in(channels: Iterable[str]) -> bool:
        return any(
            all(part in (EVERY, own) for part, own in zip(text.split(":"), (side, creditor, debtor), strict=True))
            for text in channels
        )

    if named_in(model.channel_off):
        return False
    kind, is_credit_crunch = MODELS[model.name], creditor == BANK != debtor
    # Where a model counts all withdrawn funding as a loss, the preset keeps only banks' cuts in credit.
    is_spared = model.preset == SUPERVISORY and side == FUNDING and not kind.short_term_funding and not is_credit_crunch
    return named_in(model.channel_on) or (kind.passes(side, creditor, debtor) and not is_spared)


def named_column(choices: ByLayer | None, layer: str) -> str | None:
    """The column that a Model's `buffer` or `value` gives to this layer."""
    columns = dict(choice.split("=", 1) for choice in as_list(choices))
    return columns.get(layer, columns.get(EVERY))


def named_layers(model: Model) -> list[tuple[str, str]]:
    """Each layer that an option names, with that option."""
    named = [("--layers", layer) for layer in model.layers or ()]
    for option, choices in (("--buffer", model.buffer), ("--value", model.value)):
        named += [(option, choice.split("=")[0]) for choice in as_list(choices)]
    for option, channels in (("--channel-on", model.channel_on), ("--channel-off", model.channel_off)):
        named += [(option, layer) for channel in channels for layer in channel.split(":")[1:]]
    return [(option, layer) for option, layer in named if layer != EVERY]


def refuse_unused(model: Model) -> None:
    """An option that this model would ignore is more likely a mistake than a wish."""
    for option, owner in OWN_OPTIONS.items():
        if model.name != owner and getattr(model, option) != getattr(Model, option):
            raise OptionError(f"{flag(option)} is for the model {owner}. Add --model {owner}, or leave it out.")
    if model.haircut is not None and not has_calls(model):
        raise OptionError(
            "--haircut is for a run, or for the model funding-cascade. Add --run or --model funding-cascade, or leave "
            "it out."
        )
    if model.equity_volatility is not None and not goes_with("equity_volatility", model.name):
        raise OptionError(
            f"--equity-volatility does not work with {model.name}, which has a rule of its own for what is passed on. "
            f"Leave it out, or use {listed(_differential_models())}."
        )
    _refuse_unfit_channels(model)
    if model.name != "clearing":
        return
    for option in _NOT_FOR_CLEARING:
        if getattr(model, option) != getattr(Model, option):
            raise OptionError(
                f"{flag(option)} does not apply to clearing, where payments follow from the balance sheets. "
                "Leave it out; --external-recovery and --network-recovery set what default costs."
            )


def channels_of(model: Model) -> list[LossChannel]:
    return [channel for channel in CHANNELS if any(getattr(model, switch) for switch in channel.switches)]


def takes_channels(model: Model) -> bool:
    return kind_of(model).rule.why_no_channels is None


def _refuse_unfit_channels(model: Model) -> None:
    for channel in CHANNELS:
        switch = next((each for each in channel.switches if getattr(model, each)), channel.switches[0])
        if getattr(model, switch) and not takes_channels(model):
            usable = [name for name, kind in MODELS.items() if kind.rule.why_no_channels is None]
            raise OptionError(
                f"{flag(switch)} does not work with {model.name}: {kind_of(model).rule.why_no_channels}. "
                f"It does with {listed(usable)}."
            )
        for option in channel.options[channel.switch_count :]:
            if not getattr(model, switch) and getattr(model, option) != getattr(Model, option):
                raise OptionError(f"{flag(option)} is for {channel.name}. Add {flag(switch)}, or leave it out.")


def require_limit(model: Model, what: str) -> None:
    """For what splits a loss among its causes."""
    if MODELS[model.name].rule is not DIFFERENTIAL:
        raise OptionError(
            f"{what} works for the differential models, and not {model.name}, under which a loss is not the sum of "
            f"its causes. They are {listed(_differential_models())}."
        )
    if model.rounds is not None:
        raise OptionError(f"{what} works on the limit. Leave --rounds out.")


def _differential_models() -> list[str]:
    return [name for name, kind in MODELS.items() if kind.rule is DIFFERENTIAL]
