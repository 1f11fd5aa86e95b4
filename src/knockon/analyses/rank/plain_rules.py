"""The rules as docs/methods.md states them, in whole rounds. Nothing here is shared with the solvers.

`start` is s(0), and `v` is V. Each rule yields a `Round` after each of its rounds, for ever.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from knockon.support.untyped import Sparse

Vector: TypeAlias = NDArray[np.float64]
Passing: TypeAlias = Callable[[Vector], Vector]  # what agents have passed on in all, from their stress

DEFAULT = 1 - 1e-10


class Round(NamedTuple):
    arrived: Vector  # the stress is min(1, start + arrived)
    also: Vector  # whatever else the next round depends on
    illiquid: NDArray[np.bool_] | bool = False


def differential(stress: Vector) -> Vector:
    return stress


def threshold(stress: Vector) -> Vector:
    return np.where(stress >= DEFAULT, 1.0, 0.0)


def nonlinear(a: float) -> Passing:
    return lambda stress: np.where(stress >= DEFAULT, 1.0, stress * np.exp(a * (stress - 1)))


def black_cox(valued: NDArray[np.intp], buffer: Vector, equity: Vector, assets: Vector, volatility: Vector) -> Passing:
    """The figures are those of the `valued`. Total assets that are not known are taken as 1e100 buffers."""
    assets = np.minimum(assets, 1e100 * buffer)
    v, (nodes, weights) = volatility * equity / assets, np.polynomial.legendre.leggauss(16)

    def chance_and_slope(stress: Vector | float) -> tuple[Vector, Vector]:
        left = buffer * (1 - stress) / assets
        with np.errstate(all="ignore"):
            b, up, down = 1 - left, np.log1p(-left) / v + v / 2, np.log1p(-left) / v - v / 2
            chance = ndtr(up) + ndtr(down) / b
            slope = (2 * np.exp(-(up**2) / 2) / np.sqrt(2 * np.pi) / v - ndtr(down) / b) * buffer / assets / b
        return np.where((b > 0) & (v > 0), chance, 0.0), np.where((b > 0) & (v > 0), slope, 0.0)

    def passing(stress: Vector) -> Vector:
        own, before, passed = stress[valued], chance_and_slope(0.0)[0], stress.copy()
        # For a small stress the two chances cancel, so their difference is integrated instead.
        integral = weights @ chance_and_slope(own * (1 + nodes[:, None]) / 2)[1] * own / 2
        rise = np.where(own < 0.05, integral, chance_and_slope(own)[0] - before)
        passed[valued] = np.where(own >= DEFAULT, 1.0, rise / (1 - before))
        return passed

    return passing


def spread(v: Sparse, start: Vector, passing: Passing) -> Iterator[Round]:
    """s = min(1, s(0) + V · passing(s)), from below."""
    stress = start
    while True:
        arrived = v @ passing(stress)
        stress = np.minimum(1, start + arrived)
        yield Round(arrived, np.zeros(0))


def single_hit(v: Sparse, start: Vector) -> Iterator[Round]:
    """An agent passes on the first stress that it has, and no more."""
    passed = start
    while True:
        arrived = v @ passed
        passed = np.where(passed > 0, passed, np.minimum(1, start + arrived))
        yield Round(arrived, passed)


class Cash(NamedTuple):
    withdrawals: Sparse  # α · F, as borrowers × lenders
    surplus: Vector
    haircut: Vector
    saleable: Vector
    buffer: Vector


def funding_cascade(v: Sparse, start: Vector, cash: Cash) -> Iterator[Round]:
    failed = threshold(start)
    while True:
        need = _ratio(np.maximum(0, cash.withdrawals @ failed - cash.surplus), 1 - cash.haircut)
        sold = cash.haircut * np.minimum(need, cash.saleable)
        arrived = v @ failed + np.where(cash.buffer > 0, _ratio(sold, cash.buffer), 0.0)
        illiquid = need > cash.saleable
        failed = np.maximum(threshold(start + arrived), illiquid)
        yield Round(arrived, failed, illiquid)


class Sheets(NamedTuple):
    claims: Sparse  # creditors × debtors
    outside: Vector  # assets outside the network
    owes: Vector
    buffer: Vector
    external_recovery: float
    network_recovery: float
    failing: Vector  # in a baseline already


def payments(sheets: Sheets, shock: Vector) -> Iterator[Round]:
    """From everybody paying in full. An infinite shock tells an agent to pay nothing."""
    told = np.isinf(shock)
    outside, unpaid = np.maximum(0, sheets.outside - np.where(told, 0, shock) * sheets.buffer), told * 1.0
    while True:
        receipts = sheets.claims @ (1 - unpaid)
        part = _ratio(sheets.external_recovery * outside + sheets.network_recovery * receipts, sheets.owes)
        pays = np.where(sheets.failing, part >= 1 - 1e-12, outside + receipts >= sheets.owes * (1 - 1e-12))
        unpaid = np.where(told, 1, np.where(pays, 0, 1 - part))
        yield Round(np.where(sheets.buffer > 0, _ratio(sheets.claims @ unpaid, sheets.buffer), 0.0), unpaid)


class Sales(NamedTuple):
    holdings: Sparse  # H, as agents × assets
    buffer: Vector
    headroom: Vector  # λ · equity − total_assets
    gearing: Vector  # (λ − 1) · buffer
    impact: str
    steepness: Vector  # 1 / depth, or scale · volatility / √daily_volume


def fire_sales(v: Sparse, start: Vector, passing: Passing, sales: Sales) -> Iterator[Round]:
    """Stress and discounts together, from no sales. What is sold in one round is marked in the next."""
    stress, discounts = start, np.zeros(len(sales.steepness))
    while True:
        marked = np.where(sales.buffer > 0, _ratio(sales.holdings @ discounts, sales.buffer), 0.0)
        discounts = _after_selling(sales, stress, discounts)
        arrived = v @ passing(stress) + marked
        stress = np.minimum(1, start + arrived)
        yield Round(arrived, discounts)


class Runs(NamedTuple):
    runnable: Vector
    run: Vector
    flight: Vector


def calls_for_cash(
    v: Sparse, start: Vector, passing: Passing, runs: Runs, cash: Cash, sales: Sales | None
) -> Iterator[Round]:
    """As with fire sales, a call that is made in one round is felt in the next."""
    stress, loss, illiquid = start, np.zeros(len(start)), np.zeros(len(start), np.bool_)
    discounts = np.zeros(0 if sales is None else len(sales.steepness))
    while True:
        felt, marked = illiquid, 0.0 if sales is None else sales.holdings @ discounts
        arrived = v @ np.where(felt, 1, passing(stress)) + np.where(
            cash.buffer > 0, _ratio(marked + loss, cash.buffer), 0
        )
        call = runs.runnable * np.minimum(1, runs.run + runs.flight * np.maximum(0, stress))
        short = np.maximum(0, call + cash.withdrawals @ np.maximum(threshold(stress), felt) - cash.surplus)
        worth = 0 * short if sales is None else sales.holdings @ (1 - discounts)
        need = _ratio(np.maximum(0, short - worth), 1 - cash.haircut)
        loss, illiquid = cash.haircut * np.minimum(need, cash.saleable), need > cash.saleable
        if sales is not None:
            discounts = _after_selling(sales, stress, discounts, np.where(illiquid, 1, _ratio(short, worth)))
        stress = np.minimum(1, start + arrived)
        yield Round(arrived, np.concatenate([discounts, loss, illiquid, felt]), felt)


def _after_selling(sales: Sales, stress: Vector, discounts: Vector, for_cash: Vector | float = 0.0) -> Vector:
    over = sales.gearing * stress - sales.headroom
    needed = _ratio(np.where(over > 1e-12 * sales.headroom, over, 0.0), sales.holdings @ (1 - discounts))
    sold = np.where(stress >= DEFAULT, 1, np.clip(np.maximum(needed, for_cash), 0, 1)) @ sales.holdings
    pressure = sales.steepness * (np.sqrt(sold) if sales.impact == "sqrt" else sold)
    found: Vector = -np.expm1(-pressure) if sales.impact == "exponential" else np.minimum(1, pressure)
    return found


def run(rounds: Iterator[Round], most: int) -> tuple[Round, int, bool]:
    """The last round, its number, and whether it has settled: no figure moved by more than 1e-13 of itself."""
    last = next(rounds)
    for number in range(2, most + 1):
        before, last = last, next(rounds)
        if all((np.abs(new - old) <= 1e-13 * new).all() for new, old in zip(last[:2], before[:2], strict=True)):
            return last, number, True
    return last, most, False


def _ratio(top: Vector, bottom: Vector) -> Vector:
    """0 / 0 is 0, and anything else over 0 is infinite."""
    return np.divide(top, bottom, out=np.where(top > 0, np.inf, 0.0), where=bottom > 0)
