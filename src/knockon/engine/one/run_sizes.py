"""Runs of rising size: in closed form for an agent alone, and through the network and markets."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows
from knockon.engine.map.calls import Cash
from knockon.engine.map.step import Step
from knockon.engine.one import general
from knockon.engine.one.dynamics import Dynamics

_PLAIN_STEPS = 200  # before any leap, which among thousands of banks costs as much as that
_WIDE_MARGINS = (1e-10, 1e-12)  # which prove the same accuracy in fewer steps, unless a loop is strong


class Alone(NamedTuple):
    """Each agent with no network and no market. Runs are multiples of the `run` in its cash."""

    cash: Cash
    breaking_run: Floats  # infinite if nobody can run
    can_break: Mask  # a call that takes just all that it can raise is met
    is_for_cash: Mask  # whether it would break for want of cash, and not of capital
    most_loss: Floats  # which it has when it breaks

    @staticmethod
    def of(cash: Cash) -> "Alone":
        sold = np.minimum(_over(cash.buffer, cash.haircut), cash.saleable)
        loss = cash.haircut * np.where(cash.haircut > 0, sold, 0.0)
        first_sale, breaking = (
            _over(raised, cash.runnable) for raised in (cash.surplus, cash.surplus + (1 - cash.haircut) * sold)
        )
        # Flight starts with the first sale, and supplies the rest of the call. It cannot take more than all.
        fled = cash.flight * np.divide(loss, cash.buffer, out=np.zeros(len(loss)), where=cash.buffer > 0)
        is_for_cash = loss < cash.buffer * (1 - TIE)
        can_break = np.where(is_for_cash, breaking < 1 - TIE, breaking <= 1 + TIE)
        breaking = np.where(can_break, np.maximum(first_sale, breaking - fled), breaking)
        return Alone(cash, _over(breaking, cash.run), can_break & (cash.run > 0), is_for_cash, loss)

    def among(self, agents: Ints) -> "Alone":
        cash = Cash._make(each[agents] for each in self.cash)
        return Alone._make([cash, *(each[agents] for each in self[1:])])

    def at(self, run: float) -> tuple[Mask, Floats]:
        """Who fails, and each one's loss up to its buffer."""
        cash = self.cash
        call = cash.runnable * np.minimum(run * cash.run, 1.0)
        sells = call - cash.surplus > TIE * call
        cost = np.where(sells, _over(cash.haircut, 1 - cash.haircut), 0.0)  # of each unit of cash that is raised
        with np.errstate(invalid="ignore"):  # an infinite cost with no flight
            echo = np.nan_to_num(
                cost * cash.runnable * cash.flight * (cash.buffer > 0) / np.where(sells, cash.buffer, 1)
            )
        short = np.minimum(_over(call - cash.surplus, 1 - echo), cash.runnable - cash.surplus)
        short = np.where(sells, short, 0.0)
        loss = np.minimum(cost * short, self.most_loss)
        is_illiquid = short - (1 - cash.haircut) * cash.saleable > TIE * call
        return sells & (is_illiquid | (loss >= cash.buffer * (1 - TIE))), loss


def _over(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.full(len(top), np.inf), where=bottom > 0)


def through_the_network(dynamics: Dynamics, buffer: Floats, runs: Floats) -> Iterator[general.Limit]:
    """They are solved side by side, and then those that are slow one by one."""
    calls, reduced, rounds = dynamics.calls, general.reduce(dynamics, dynamics.common), dynamics.rounds
    assert calls is not None

    def step_for(sizes: Floats) -> Step:
        channels = [calls._replace(sizes=sizes) if each is calls else each for each in dynamics.channels]
        no_shocks = Rows.of(sparse.csr_array((len(sizes), len(buffer))))
        return Step.of(reduced, dynamics.rule, channels, no_shocks)._replace(is_prompt=rounds is None)

    together = general.solve(step_for(runs), rounds, buffer[reduced.kept], _PLAIN_STEPS, _WIDE_MARGINS)
    for column in range(len(runs)):
        step, end = step_for(runs[[column]]), general.End(together.point[:, [column]], together.is_limit[[column]])
        if not end.is_limit[0] and rounds is None:
            end = general.solve(step, None, buffer[reduced.kept], None)
        yield general.limit_at(step, end)
