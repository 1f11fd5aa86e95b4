"""The channels that bring losses by another way than claims, each with its arithmetic, its options and its words."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from knockon.engine.map.channels import Channel, FireSales
from knockon.support.options import SaleKeys

if TYPE_CHECKING:
    from knockon.models.network import Network


@dataclass(frozen=True)
class LossChannel:
    name: str  # as in the table `channels`
    arithmetic: Callable[["Network"], Channel]
    options: tuple[str, ...]  # the first switches it on
    in_brief: str  # a clause of the brief's assumptions


def _fire_sales(network: "Network") -> Channel:
    limits = None if network.baseline is None else network.baseline.limits
    return FireSales(network.portfolios.market(network.table, network.buffer, network.model, network.remarks, limits))


FIRE_SALES = LossChannel("fire sales", _fire_sales, tuple(SaleKeys.__annotations__), "forced sales lower asset prices")

CHANNELS = [FIRE_SALES]
