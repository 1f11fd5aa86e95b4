"""The passing rules, each with its arithmetic, its options and its words."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from knockon.engine.map.rules import Differential, NonLinear, Rule, SingleHit, Threshold

if TYPE_CHECKING:
    from knockon.models.network import Network


@dataclass(frozen=True, eq=False)
class PassingRule:
    arithmetic: Callable[["Network"], Rule]
    in_brief: str  # a clause of the brief's assumptions
    in_full: str = ""  # a sentence at the top of a report, for a reader who knows none of the models
    failure: str = "the loss of the whole buffer"
    options: tuple[str, ...] = ()  # that no other rule takes
    only_on_failure: bool = False  # nothing is passed on short of that
    why_no_channels: str | None = None  # such as fire sales


def _non_linear(network: "Network") -> Rule:
    return NonLinear(float(network.model.nonlinearity)) if network.model.nonlinearity else Differential()


_IN_STEP = "A claim loses value as its debtor's buffer is used up, even if the debtor does not fail"

DIFFERENTIAL = PassingRule(
    lambda _: Differential(),
    in_brief="Lenders lose as soon as a borrower weakens",
    in_full=f"{_IN_STEP}: with half the buffer gone, creditors bear half of what a default would cost them.",
)
VALUATION = PassingRule(
    lambda network: network.valuation,
    in_brief="Lenders to a bank lose as its chance of failing rises",
    in_full="A claim on a bank loses value as that bank's chance of default within a year rises: little while it has "
    "much of its buffer left, and fast as default nears. A claim on a firm loses in step with the firm's buffer.",
)
SINGLE_HIT = PassingRule(
    lambda _: SingleHit(),
    in_brief="Lenders lose as a borrower first weakens, even if it does not fail",
    in_full=f"{_IN_STEP}, but only for the debtor's first losses.",
    why_no_channels="an agent passes on only its first loss, so the losses that come after it would reach no creditor",
)
NON_LINEAR = PassingRule(
    _non_linear,
    in_brief="Lenders lose as a borrower weakens, and faster as it nears failure",
    in_full=f"{_IN_STEP}, and faster as default nears.",
    options=("nonlinearity",),
)
THRESHOLD = PassingRule(lambda _: Threshold(), in_brief="Lenders lose only when a borrower fails", only_on_failure=True)
FUNDING_CASCADE = PassingRule(
    lambda _: Threshold(),
    in_brief=THRESHOLD.in_brief,
    failure="a withdrawal that cannot be met, or the loss of the whole buffer",
    only_on_failure=True,
)
CLEARING = PassingRule(
    lambda _: Threshold(),  # for its first round
    in_brief="A borrower that cannot pay in full pays what it can",
    failure="being unable to pay in full, which follows the loss of the whole buffer",
    options=("external_recovery", "network_recovery"),
    only_on_failure=True,
    why_no_channels="a failed agent's assets are sold already, for the share of their value in --external-recovery",
)
