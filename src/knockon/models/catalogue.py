"""The models. Adding one takes an entry here, which pairs a passing rule with the claims that carry losses."""

from collections.abc import Callable
from dataclasses import dataclass

from knockon.models.rules import CLEARING, DIFFERENTIAL, FUNDING_CASCADE, NON_LINEAR, SINGLE_HIT, THRESHOLD, PassingRule
from knockon.system.schema import BANK

CREDIT, FUNDING, SALES = "credit", "funding", "sales"
USUAL_MODEL = "feedback"


@dataclass(frozen=True)
class Kind:
    rule: PassingRule
    passes: Callable[[str, str, str], bool]  # (side, creditor's layer, debtor's layer): is that channel on?
    description: str
    equity_buffers: bool = False  # every layer's buffer is its net worth
    short_term_funding: bool = False  # funding is the short-term part, times α
    usual_alpha: float | None = None  # if α is one number for all
    under_supervisory: str | None = None  # the description, where that preset leaves out some of its channels


def _credit_only(side: str, creditor: str, debtor: str) -> bool:
    return side == CREDIT


def _all(side: str, creditor: str, debtor: str) -> bool:
    return True


def _feedback(side: str, creditor: str, debtor: str) -> bool:
    return side == CREDIT or creditor != debtor


def _one_way(side: str, creditor: str, debtor: str) -> bool:
    source, hit = (debtor, creditor) if side == CREDIT else (creditor, debtor)
    return _feedback(side, creditor, debtor) and not (source == BANK and hit != BANK)


MODELS = {
    "feedback": Kind(
        DIFFERENTIAL,
        _feedback,
        "Credit losses, and funding cuts between layers, in both directions",
        under_supervisory="Credit losses, and banks' cuts in credit to other layers",
    ),
    "one-way": Kind(
        DIFFERENTIAL,
        _one_way,
        "As feedback, but nothing passes from banks to other layers",
        under_supervisory="Credit losses, but nothing passes from banks to other layers",
    ),
    "liquidity": Kind(
        DIFFERENTIAL,
        _all,
        "Credit losses, and short-term funding that illiquid lenders do not roll over",
        equity_buffers=True,
        short_term_funding=True,
    ),
    "debtrank": Kind(DIFFERENTIAL, _credit_only, "Credit losses, passed on for as long as they grow"),
    "debtrank-original": Kind(SINGLE_HIT, _credit_only, "Credit losses, passed on once by each agent"),
    "debtrank-nonlinear": Kind(NON_LINEAR, _credit_only, "Credit losses, passed on more steeply near default"),
    "clearing": Kind(CLEARING, _credit_only, "Debtors pay what they can, pro rata", equity_buffers=True),
    "default-cascade": Kind(THRESHOLD, _credit_only, "Credit losses, passed on only by those who default"),
    "funding-cascade": Kind(
        FUNDING_CASCADE,
        _all,
        "Credit losses and withdrawn short-term funding, passed on only by those who fail",
        usual_alpha=0.35,
        short_term_funding=True,
    ),
}
