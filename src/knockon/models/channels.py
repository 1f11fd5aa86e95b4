"""The channels that bring losses by another way than claims, each with its arithmetic, its options and its words."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from knockon.engine.core.market import Market
from knockon.engine.map.channels import Channel, FireSales
from knockon.models.catalogue import MODELS
from knockon.models.model import Model
from knockon.models.rules import FUNDING_CASCADE
from knockon.support.options import CallKeys, MarketKeys

if TYPE_CHECKING:
    from knockon.models.network import Network


@dataclass(frozen=True)
class LossChannel:
    name: str  # as in the table `channels`
    arithmetic: Callable[["Network"], Channel | None]  # None if another channel has taken it in
    options: tuple[str, ...]
    in_brief: str  # a clause of the brief's assumptions
    switch_count: int = 1  # how many of the first options can each switch it on

    @property
    def switches(self) -> tuple[str, ...]:
        return self.options[: self.switch_count]


def has_calls(model: Model) -> bool:
    """Whether anybody can be asked for cash."""
    return bool(model.run or model.flight) or MODELS[model.name].rule is FUNDING_CASCADE


def _market(network: "Network") -> Market:
    limits = None if network.baseline is None else network.baseline.limits
    return network.portfolios.market(network.table, network.buffer, network.model, network.remarks, limits)


def _fire_sales(network: "Network") -> Channel:
    return network.calls(_market(network)) if has_calls(network.model) else FireSales(_market(network))


def _calls(network: "Network") -> Channel | None:
    return None if network.model.fire_sales else network.calls(None)


FIRE_SALES = LossChannel("fire sales", _fire_sales, (*MarketKeys.__annotations__,), "forced sales lower asset prices")
CALLS = LossChannel(
    "sales for cash", _calls, (*CallKeys.__annotations__,), "depositors run, and are paid by selling assets", 2
)

CHANNELS = [FIRE_SALES, CALLS]
