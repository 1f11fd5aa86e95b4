"""The keywords that analyses take, and the Model that they come to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NoReturn, TypedDict

from knockon.models.channels import CHANNELS
from knockon.models.choices import SALE_OPTIONS, goes_with, model_of, without_idle_haircut
from knockon.models.model import Model, own_options
from knockon.models.presets import options_of
from knockon.support.errors import OptionError
from knockon.support.kinds import Text
from knockon.support.options import (
    CreditKeys,
    DateOptions,
    HaltKeys,
    ModelKeys,
    NetworkKeys,
    SaleKeys,
    ShockKeys,
    SupplyKeys,
)
from knockon.support.validation import flag
from knockon.support.wording import did_you_mean, quoted


class ModelChoice(TypedDict, total=False):
    model: Text | Model


class Options(ModelChoice, NetworkKeys, DateOptions):
    """What most analyses take. The keywords of `Model` override the model's own."""


class SaleOptions(Options, SaleKeys):
    """What an analysis takes if it can have fire sales and runs too."""


class ShockOptions(ShockKeys, Options, SupplyKeys):
    """What an analysis takes if the user describes its shock."""


class StressOptions(ShockKeys, SaleOptions, SupplyKeys):
    """What an analysis takes if it has both a shock and fire sales."""


class SupplyOptions(SaleOptions, HaltKeys):
    """What an analysis takes if it goes from the banks back to production."""


class LoopOptions(ShockKeys, SupplyOptions):
    """The same, if the user describes its shock."""


def keys_of(group: type) -> frozenset[str]:
    return frozenset(group.__annotations__)


MODEL_OPTIONS = keys_of(ModelChoice) | keys_of(ModelKeys)
# Each adds a way for losses to spread, which only some analyses can follow.
SWITCHES = (*(switch for channel in CHANNELS for switch in channel.switches), "halt_defaulted")
RECOVERY_OPTIONS = keys_of(CreditKeys) - {"cap_vulnerability"}


def refuse_others(options: Mapping[str, object], takes: type) -> None:
    for name in options:
        if name not in keys_of(SupplyOptions) | keys_of(takes):
            known = sorted(key for key in keys_of(takes) if not key.startswith("_"))
            raise OptionError(f"There is no option {quoted(name)}.{did_you_mean(name, known)}")
        if name not in keys_of(takes):
            if name in {*keys_of(SaleKeys), *SWITCHES}:
                refuse_switch(SALE_OPTIONS[0] if name in SALE_OPTIONS else name)
            raise OptionError(f"{flag(name)} plays no part in this analysis. Leave it out.")


def refuse_switch(switch: str) -> NoReturn:
    others = "supply, stress, project, sensitivity or changes"
    if switch in keys_of(SaleKeys):
        others = "stress, project, rank, changes, simulate, compare, sweep or reverse"
    raise OptionError(f"This analysis cannot take {flag(switch)}. Leave it out, or use {others}.")


def resolve_model(given: Mapping[str, object], own: Mapping[str, object], stored: Mapping[str, object]) -> Model:
    """Options come from the call, then from the analysis's own defaults, then from `knockon.toml`, and last from the
    preset. A preset in the file is the user's choice, and so comes before the analysis's."""
    if given.get("recovery_from") or given.get("lgd_from"):  # either overrides both
        given = {"recovery_from": None, "lgd_from": None, **given}
    if isinstance(chosen := given.get("model"), Model):
        return model_of(chosen.name, {**own_options(chosen), **given})
    if not given.get("fire_sales", stored.get("fire_sales")):  # their settings can wait in the file until then
        stored = {name: value for name, value in stored.items() if name not in SALE_OPTIONS}
    name = str(chosen or own.get("model") or stored.get("model", Model.name))
    usual = {**stored, **own} | {key: stored[key] for key in stored.keys() & {"preset"}}
    model_of(name, usual)  # which must be sound, even those that are not used
    model = model_of(name, {key: value for key, value in usual.items() if goes_with(key, name)} | dict(given))
    return model if "haircut" in given else without_idle_haircut(model)


def only_taking(model: Model, keys: frozenset[str]) -> Model:
    """A preset sets no option that plays no part in the analysis."""
    unused = options_of(model.preset, model.name).keys() - keys
    return replace(model, **{name: getattr(Model, name) for name in unused})
