"""The lasting structure of a synthetic economy: who the agents are, and who deals with whom."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Positions = NDArray[np.signedinteger]

CONTROLS = ("government", "domestic", "foreign")
_LENDERS_EACH = 2.0
_LOANS_PER_BUFFER = 1.3


class Links(NamedTuple):
    creditor: Positions
    debtor: Positions
    amount: Array


@dataclass(frozen=True)
class Economy:
    """Banks come first among the agents, largest first. Amounts are those of a typical date."""

    banks: int
    core: int
    control: Positions
    bank_buffer: Array
    sector: Positions
    firm_assets: Array
    links: Links

    @staticmethod
    def draw(
        random: np.random.Generator, banks: int, firms: int, sectors: int, deposits: float, firm_links: float
    ) -> "Economy":
        share = np.sort(np.arange(1, banks + 1) ** -1.2 * random.lognormal(0, 0.2, banks))[::-1]
        share /= share.sum()
        core = min(banks, max(2, min(banks // 10, 40)))
        control = np.where(
            np.arange(banks) < core, random.choice(3, banks), random.choice(3, banks, p=(0.1, 0.55, 0.35))
        )
        mix = random.dirichlet(np.full(sectors, 4.0))
        sector = random.permutation(np.concatenate([np.arange(sectors), random.choice(sectors, firms, p=mix)])[:firms])
        assets = 1000 * (0.2 + random.pareto(1.5, firms)) * random.lognormal(0, 0.4, sectors)[sector]
        loans = _loans(random, share, assets, random.beta(1.6, 4, firms) * random.uniform(0.6, 1.1, sectors)[sector])
        held = _deposits(random, share, assets, deposits)
        business = np.bincount(loans.creditor, loans.amount, banks) + np.bincount(held.debtor, held.amount, banks)
        typical = share * max(business.sum(), 1000.0 * banks)
        buffer = (0.3 * typical + 0.7 * business) / _LOANS_PER_BUFFER * random.lognormal(0, 0.25, banks)
        kinds = (_interbank(random, buffer, core), loans, held, _trade_credit(random, assets, firm_links, banks))
        links = Links._make(np.concatenate(columns) for columns in zip(*kinds, strict=True))
        return Economy(banks, core, control, buffer, sector, assets, links)


def distinct_pairs(first: Positions, second: Positions) -> tuple[Positions, Positions]:
    width = int(second.max(initial=0)) + 1
    pairs = np.sort(first.astype(np.int64) * width + second)
    first, second = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], width)
    return first.astype(np.int32), second.astype(np.int32)


def _loans(random: np.random.Generator, share: Array, assets: Array, dependency: Array) -> Links:
    """Larger firms have more lenders, and larger banks lend more of each loan."""
    appetite = np.minimum(assets**0.6, 12 * np.mean(assets**0.6)) if len(assets) else assets
    extra = 1.17 * (_LENDERS_EACH - 1) * appetite / max(appetite.sum() / max(len(assets), 1), 1e-9)  # some repeat
    firm = np.repeat(np.arange(len(assets)), 1 + random.poisson(extra))
    firm, bank = distinct_pairs(firm, random.choice(len(share), len(firm), p=share**0.8 / (share**0.8).sum()))
    part = share[bank] ** 0.3 * random.lognormal(0, 0.5, len(firm))
    amount = (assets * np.minimum(dependency, 0.9))[firm] * part / np.bincount(firm, part, len(assets))[firm]
    return Links(bank, firm + len(share), amount)


def _deposits(random: np.random.Generator, share: Array, assets: Array, depositors: float) -> Links:
    firm = np.flatnonzero(random.random(len(assets)) < depositors).astype(np.int32)
    bank = random.choice(len(share), len(firm), p=share).astype(np.int32)
    return Links(firm + len(share), bank, assets[firm] * random.beta(2, 9, len(firm)))


def _interbank(random: np.random.Generator, buffer: Array, core: int) -> Links:
    """A dense core. The periphery deals mostly with the core, and some of it lends more than it could lose."""
    outer = np.arange(core, len(buffer))
    lenders, borrowers = np.nonzero(random.random((core, core)) < 0.7)
    up, down, across = (np.repeat(outer, random.poisson(mean, len(outer))) for mean in (2.2, 1.4, 1.3))
    creditor = np.concatenate([lenders, up, random.integers(core, size=len(down)), across])
    debtor = np.concatenate([borrowers, random.integers(core, size=len(up)), down, random.permutation(across)])
    creditor, debtor = distinct_pairs(creditor[creditor != debtor], debtor[creditor != debtor])
    usual = np.where(creditor < core, np.where(debtor < core, 1.1 / core, 0.1), np.where(debtor < core, 0.8, 0.06))
    most = np.where(debtor < core, np.where(creditor < core, 0.7, 4.0), 3.0)
    usual[(debtor >= core) & (creditor > debtor)] = 1.2  # smaller banks lend to larger ones, which makes chains
    amount = usual * np.minimum(buffer[creditor], buffer[debtor]) * random.lognormal(0, 0.9, len(creditor))
    return Links(creditor, debtor, np.minimum(amount, most * np.minimum(buffer[creditor], buffer[debtor])))


def _trade_credit(random: np.random.Generator, assets: Array, links_each: float, banks: int) -> Links:
    """Claims of about 15% of a firm's assets, on others drawn at random."""
    count = round(links_each * len(assets)) if len(assets) > 1 else 0
    creditor, debtor = random.integers(max(len(assets), 1), size=(2, count))
    creditor, debtor = distinct_pairs(creditor[creditor != debtor], debtor[creditor != debtor])
    share = np.minimum(0.15 / max(links_each, 2) * random.lognormal(0, 0.6, len(creditor)), 0.5)
    return Links(creditor + banks, debtor + banks, share * np.minimum(assets[creditor], assets[debtor]))
