"""One scenario under valuation, with new capital for some agents.

Capital divides an agent's row of V, and any shock that is an amount. It also moves the agent further from default, and
so changes its g. That can go either way, so only the leaves that no hub could ever sink are eliminated.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import TIE, Floats, Ints, Rows, add_wide_row, copy_into, floats, inner_kernel, kernel
from knockon.engine.decisions.condensed import Ending
from knockon.engine.map.valuation import Sheets, Valuation, on_curves, set_curve, share_of
from knockon.engine.one import general
from knockon.engine.one.dynamics import Dynamics
from knockon.support.workers import Workers, spans

_MOST_PASSES = 400
_SETTLED, _SETTLED_AT_BASE = 1e-9, 1e-13
_SETTLED_IF_PRICED = 1e-3  # a change that is left is then counted by its slope, so the error is of second order
_WORTH_PRICING = 50_000  # links
_WORTH_A_THREAD = 2e6  # trials × links


class _Net(NamedTuple):
    """Arrays run over the kept agents."""

    hits: Rows
    fixed: Floats  # the shock that is a share of the buffer
    scaled: Floats  # the shock that is an amount, and what comes from the eliminated leaves' shocks
    weight: Floats
    folded: Floats  # the risk among the eliminated leaves, for each unit that is passed on
    slot: Ints
    sheets: Sheets
    receivers: Ints
    buffer: Floats  # theirs


class _State(NamedTuple):
    curves: Floats
    dilution: Floats  # of each kept agent, to which its curve belongs
    passed: Floats
    inflow: Floats


class _Base(NamedTuple):
    """Where trials start from, and how far they go."""

    state: _State
    settled: float  # the share by which what an agent passes on must change, for the change to be followed
    price: Floats  # the risk that each unit of a smaller change is taken to bring


class ValuedInjections:
    """A dilution is each receiver's old buffer over its new one."""

    def __init__(
        self, dynamics: Dynamics, shock: tuple[Floats, Floats], weight: Floats, buffer: Floats, receivers: Ints
    ) -> None:
        """The shock is in its two parts: a share of the buffer, and an amount in today's buffers."""
        (fixed, scaled), rule, hubs = shock, dynamics.rule, len(dynamics.split.hubs)
        assert isinstance(rule, Valuation)
        start = np.minimum(fixed + scaled, 1.0)
        reduced = general.reduce(dynamics._replace(common=start), start, receivers)
        kept, is_eliminated = reduced.kept, reduced.place < 0
        folded = (weight * (is_eliminated & (reduced.room > 0))) @ dynamics.split.from_hubs.matrix(hubs)
        self._dynamics, self._rule, self._reduced, self._receivers = dynamics, rule, reduced, receivers
        self._scaled = scaled[kept]
        self._apart = Ending(
            0.0,
            float(weight @ (is_eliminated * (start - fixed))),
            reduced.leaves_in_default,
        )
        self._net = _Net(
            Rows.of(sparse.csr_array(reduced.matrix.T).sorted_indices()),
            fixed[kept],
            scaled[kept] + reduced.from_common,
            weight[kept],
            np.pad(folded, (0, len(kept) - hubs)),
            rule.slot[kept],
            rule.sheets,
            reduced.place[receivers],
            buffer[receivers],
        )
        self._near, self._base = np.zeros(0), self._at_rest()

    def solve(self, dilution: Floats) -> Ending:
        """Exactly, by the general solver."""
        net, reduced, dynamics = self._net, self._reduced, self._dynamics
        factor, added = np.ones(len(net.fixed)), np.zeros(len(reduced.place))
        factor[net.receivers], added[self._receivers] = dilution, net.buffer * (1 / dilution - 1)
        start, common = np.minimum(net.fixed + factor * self._scaled, 1.0), reduced.common.copy()
        common[reduced.kept] = start
        matrix = sparse.diags_array(factor) @ reduced.matrix
        own = reduced._replace(matrix=matrix, common=common, from_common=factor * reduced.from_common)
        step = general.one_step(dynamics._replace(rule=self._rule.with_capital(added), common=common), own)
        point = general.solve(step, None, factor, None).point
        stress, passed = step.stress(step(point))[:, 0], step.passed(point)[:, 0]
        return Ending(
            float(net.weight @ np.minimum(step(point)[:, 0], 1 - start) + net.folded @ passed),
            self._apart.direct + float(net.weight @ (start - net.fixed + np.maximum(-stress, 0.0))),
            self._apart.defaults + int(np.count_nonzero(stress >= 1 - TIE)),
        )

    def risks(self, near: Floats, dilutions: Floats, workers: Workers) -> Floats:
        """Nearly, for a search. `dilutions` are trials × receivers, and quickest and truest close to `near`."""
        if not np.array_equal(near, self._near):
            self._near, self._base = near, self._start_near(near)
        blocks = spans(len(dilutions), int(_WORTH_A_THREAD / (len(self._net.hits.values) + 1)) + 16)
        if len(blocks) == 1:
            return self._settle(self._base, dilutions)[0]
        parts = workers.map_here(lambda span: self._settle(self._base, dilutions[span])[0], blocks)
        return np.concatenate(list(parts))

    def _at_rest(self) -> _Base:
        size = len(self._net.fixed)
        state = _State(self._rule.curves, np.ones(size), np.zeros(size), np.zeros(size))
        return _Base(state, _SETTLED_AT_BASE, self._net.folded)

    def _start_near(self, near: Floats) -> _Base:
        """Defaults may keep each other going, where they would never start. So if contagion brings any, trials start
        from no stress."""
        net, end = self._net, self._settle(self._at_rest(), near[None])[1]
        if ((end.passed == 1) & (net.fixed + end.dilution * net.scaled < 1 - TIE)).any():
            return _Base(end._replace(passed=0 * end.passed, inflow=0 * end.inflow), _SETTLED, net.folded)
        price = self._prices(end) if len(net.hits.values) > _WORTH_PRICING else None
        return _Base(end, _SETTLED, net.folded) if price is None else _Base(end, _SETTLED_IF_PRICED, price)

    def _prices(self, end: _State) -> Floats | None:
        """The slope of risk in what each agent passes on, by every path. None if the paths' sum does not settle."""
        net, price = self._net, self._base.price
        stress = net.fixed + end.dilution * (net.scaled + end.inflow)
        taken = end.dilution * ((stress >= 0) & (stress < 1 - TIE))
        slope, hits = on_curves(end.curves, net.slot, np.clip(stress, 0, 1), True), net.hits.matrix(len(stress))
        for _ in range(_MOST_PASSES):
            before, price = price, net.folded + hits @ (taken * (net.weight + slope * price))
            if not np.isfinite(price).all():
                break
            if np.allclose(price, before, rtol=_SETTLED_IF_PRICED**2, atol=0):
                return price
        return None

    def _settle(self, base: _Base, dilutions: Floats) -> tuple[Floats, _State]:
        """With the state of the last."""
        risks, state = np.empty(len(dilutions)), _State._make(each.copy() for each in base.state)
        _settle(self._net, base.state, base.settled, base.price, floats(dilutions), state, risks)
        return risks + self._apart.direct - self._net.weight @ self._net.fixed, state


@kernel
def _settle(
    net: _Net, base: _State, settled: float, price: Floats, dilutions: Floats, state: _State, risks: Floats
) -> None:
    """Gauss-Seidel passes, in which only a change that matters is passed on."""
    for trial in range(len(risks)):
        copy_into(base.passed, state.passed)
        copy_into(base.inflow, state.inflow)
        for receiver, agent in enumerate(net.receivers):
            dilution = dilutions[trial, receiver]
            if dilution != state.dilution[agent] and net.slot[agent] >= 0:
                capital = net.buffer[receiver] * (1 / dilution - 1)
                set_curve(net.sheets, net.slot[agent], capital, state.curves[net.slot[agent]])
            state.dilution[agent] = dilution
            if dilution != base.dilution[agent]:
                _pass_on(net, state, agent, _level(net, state, agent)[1])
        for _ in range(_MOST_PASSES):
            moving, risk = False, 0.0
            for agent in range(len(net.fixed)):
                stress, passed = _level(net, state, agent)
                change = passed - state.passed[agent]
                risk += net.weight[agent] * stress + net.folded[agent] * state.passed[agent] + price[agent] * change
                if abs(change) > settled * passed + 1e-18:
                    _pass_on(net, state, agent, passed)
                    moving = True
            risks[trial] = risk
            if not moving:
                break


@inner_kernel
def _level(net: _Net, state: _State, agent: int) -> tuple[float, float]:
    """Its stress, and what it would pass on."""
    stress = net.fixed[agent] + state.dilution[agent] * (net.scaled[agent] + state.inflow[agent])
    stress = 1.0 if stress >= 1 - TIE else max(stress, 0.0)
    return stress, share_of(state.curves[net.slot[agent]], stress) if net.slot[agent] >= 0 else stress


@inner_kernel
def _pass_on(net: _Net, state: _State, agent: int, passed: float) -> None:
    add_wide_row(net.hits, agent, passed - state.passed[agent], state.inflow)
    state.passed[agent] = passed
