"""One scenario in full: every agent's final stress, and the rounds that lead there."""

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Rows, floats
from knockon.engine.core.market import Market
from knockon.engine.core.outcomes import NOTHING_MORE, Aggregator
from knockon.engine.core.spectrum import Spectrum
from knockon.engine.core.split import Split
from knockon.engine.one import clearing, general, hub_history
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.funding import FundingStepper
from knockon.engine.one.history import Listing, Path, Round, RoundRunner
from knockon.engine.one.hub_iteration import HubIteration
from knockon.engine.one.policy_iteration import added_stress
from knockon.engine.one.rounds import most_rounds

MOST_ROUNDS = 200_000
_MOST_LINK_VISITS = 4e9
_NEAR_LIMIT = 1e-4  # the listing ends once no more than this share of the loss is still to come


def follow(
    dynamics: Dynamics,
    shock: Floats,
    aggregator: Aggregator,
    listing: bool | None = True,
    discounts: Floats | None = None,
    radii: bool = True,
) -> Path:
    """Only the differential rule may be given gains. Without `listing`, only the end and first round are found,
    and if it is None, perhaps only the end.

    `discounts` are those at which prices come to rest, if a search has found them. Without `radii`, a listing
    saves the cost of finding the spectral radius after each wave of defaults.
    """
    split, graph = dynamics.split, dynamics.split.graph
    initial = np.where(dynamics.common >= 1, 1.0, np.minimum(dynamics.common + shock, 1.0))
    if dynamics.books is not None:
        return _follow_clearing(dynamics.books, initial, shock, aggregator)
    if dynamics.funding is not None:
        return _follow_funding(dynamics.funding_stepper(dynamics.funding, aggregator), initial, shock)
    is_by_rounds, has_gains = dynamics.is_compiled and not dynamics.is_differential_limit, (shock < 0).any()
    if listing is None and not is_by_rounds and not has_gains:
        path = Path(initial, initial, np.zeros(0, np.int32), initial)
        _settle(path, dynamics, shock, aggregator, discounts)
        return path
    most = dynamics.rounds or max(1000, min(MOST_ROUNDS, int(_MOST_LINK_VISITS / (graph.links + 1))))
    runner: Listing
    if not is_by_rounds and not has_gains and hub_history.suits(dynamics):
        _settle(path := Path.blank(initial), dynamics, shock, aggregator, discounts)
        runner = hub_history.HubRounds(dynamics, path, aggregator, bool(listing) and radii)
    else:
        runner = RoundRunner(dynamics, initial, aggregator, bool(listing) and radii)
        path = runner.path
        if is_by_rounds:
            _run_the_rule(runner, dynamics, aggregator)
            return path
        if has_gains:
            _settle_with_gains(runner, split, dynamics.income, most)
            path.passed = initial + path.added
            if dynamics.has_income:
                path.passed -= np.clip(path.passed, -dynamics.income, 0.0)
        else:
            _settle(path, dynamics, shock, aggregator, discounts)
    if path.status == "converged" or not has_gains:
        _list_rounds(runner, aggregator, most if listing else 1, to_the_last=dynamics.rounds is not None)
    if path.status != "converged" or (listing and runner.at_default < np.count_nonzero(path.failed)):
        path.last_default = None
    runner.close()
    return path


def shares_sold(dynamics: Dynamics, path: Path) -> Floats:
    """Of its holdings, by each of the market's holders."""
    assert dynamics.market is not None
    assert path.discounts is not None
    if dynamics.calls is None:
        return dynamics.market.respond(path.stress, path.discounts)[0]
    shares = dynamics.calls.at_the_end(path.stress, path.discounts, path.failed).shares
    return shares[dynamics.calls.holder >= 0, 0]


def _settle(path: Path, dynamics: Dynamics, shock: Floats, aggregator: Aggregator, discounts: Floats | None) -> None:
    """With no gains."""
    if dynamics.market is not None and discounts is not None:
        _settle_with_sales(path, dynamics, dynamics.market, discounts, shock, aggregator)
    elif dynamics.is_concave and not dynamics.channels:
        path.added = _added_stress(dynamics, path.initial, aggregator)
        path.passed = path.initial + path.added
    else:
        _settle_in_general(path, dynamics, aggregator)


def _added_stress(dynamics: Dynamics, initial: Floats, aggregator: Aggregator) -> Floats:
    split, room = dynamics.split, 1 - initial
    iteration = HubIteration.of(split, np.ones(len(initial)), aggregator) if split.is_register else None
    if iteration is None or (arrived := iteration.arrivals(initial)) is None:
        return added_stress(split, initial, room)
    return np.minimum(arrived, room, out=arrived)


def _list_rounds(runner: Listing, aggregator: Aggregator, most: int, to_the_last: bool) -> None:
    """Of a path whose end is known."""
    at_default, loss = np.count_nonzero(runner.path.failed), (aggregator.buffer * runner.path.added).sum()
    while runner.moving and runner.number < most:
        is_near = abs(loss - aggregator.losses(runner.sums).sum()) <= _NEAR_LIMIT * abs(loss)
        if runner.number and is_near and runner.at_default >= at_default and not to_the_last:
            break
        runner.step()


def _follow_clearing(books: clearing.Books, initial: Floats, shock: Floats, aggregator: Aggregator) -> Path:
    """A round is one step of the fictitious default algorithm."""
    path = _at_start(initial, aggregator)
    for unpaid in books.rounds(shock):
        arriving = books.arriving(unpaid)
        path.passed, path.added = unpaid, np.minimum(arriving, 1 - initial)
        _list_round(path, aggregator, arriving)
    return path


def _follow_funding(stepper: FundingStepper, initial: Floats, shock: Floats) -> Path:
    path, aggregator = _at_start(initial, stepper.aggregator), stepper.aggregator
    for number, (passed, cascade) in enumerate(stepper.each_round(Rows.of_one(shock))):
        added = cascade.stress - initial
        if number == stepper.rounds:
            loses_more = aggregator.buffer @ (added - path.added) > NOTHING_MORE * (aggregator.buffer @ path.added)
            if loses_more or (cascade.failed > passed).any():
                path.status, path.last_default = "stopped", None
            break
        path.passed, path.added, path.by_sales = floats(passed), added, cascade.by_sales.copy()
        path.by_cash, path.illiquid = path.by_sales, cascade.failed & (cascade.stress < 1)
        _list_round(path, aggregator, added + cascade.overflow)
    return path


def _at_start(initial: Floats, aggregator: Aggregator) -> Path:
    path = Path(initial, np.zeros(len(initial)), np.where(initial >= 1 - TIE, 0, -1), np.zeros(len(initial)))
    path.rounds.append(Round(0, np.zeros(aggregator.width), 0, np.nan, aggregator.watch.pick(initial)))
    return path


def _list_round(path: Path, aggregator: Aggregator, arrived: Floats) -> None:
    """For a rule that has no spectral radius. `arrived` is not capped."""
    number, fallen = len(path.rounds), path.failed & (path.default_round < 0)
    path.default_round[fallen] = number
    if fallen.any():
        path.last_default = number
    watched = aggregator.watch.pick(path.initial) + aggregator.watch.pick(arrived)
    path.rounds.append(Round(number, aggregator.sums(path.added), int(fallen.sum()), np.nan, watched))
    path.first_round = float(aggregator.risks(path.rounds[1].sums).sum())


def _run_the_rule(runner: RoundRunner, dynamics: Dynamics, aggregator: Aggregator) -> None:
    path = runner.path
    while runner.moving and runner.bounded and runner.number < most_rounds(dynamics):
        path.passed += runner.sending()
        runner.step()
    path.added = runner.added.copy()
    runner.close()
    if not runner.bounded:
        path.status = "diverged"
    elif runner.moving and dynamics.rounds is None:  # only the non-linear rule can outlast its rounds
        _settle_in_general(path, dynamics, aggregator)
        if path.status == "stopped" or np.count_nonzero(path.failed) > runner.at_default:
            path.last_default = None
    elif runner.peek() > NOTHING_MORE * (aggregator.buffer * np.abs(path.added)).sum():
        path.status, path.last_default = "stopped", None


def _settle_in_general(path: Path, dynamics: Dynamics, aggregator: Aggregator) -> None:
    end = general.limit(dynamics, path.initial, aggregator.buffer)
    path.added, path.passed = np.minimum(end.arrived, 1 - path.initial), end.passed
    path.by_sales, path.discounts = end.by_channels if dynamics.channels else None, end.discounts
    path.by_cash, path.illiquid = end.by_cash, end.illiquid
    path.status = "converged" if end.is_limit else "stopped"


def _settle_with_sales(
    path: Path, dynamics: Dynamics, market: Market, discounts: Floats, shock: Floats, aggregator: Aggregator
) -> None:
    path.discounts, path.by_sales = discounts, market.spread(market.stress_from(discounts), len(shock))
    end = follow(dynamics.without_fire_sales(), shock + path.by_sales, aggregator, listing=None)
    path.added, path.passed = np.minimum(path.by_sales, 1 - path.initial) + end.added, end.passed
    path.status = end.status


def _settle_with_gains(runner: RoundRunner, split: Split, income: Floats, most: int) -> None:
    """Run whole rounds, since order matters, until the rest of the way can be solved for at once."""
    path, next_try = runner.path, 1
    while runner.moving and runner.bounded and runner.number < most:
        runner.step()
        if runner.number >= next_try:
            next_try = 2 * runner.number + 1
            rest = _rest_of_the_way(split, runner.stress, runner.sending(), income)
            if rest is not None:
                path.added = runner.added + rest
                path.status = "converged" if np.isfinite(rest).all() else "diverged"
                return
    path.added = runner.added
    if not runner.bounded:
        path.status = "diverged"
    elif runner.moving:
        path.status = "stopped"


def _rest_of_the_way(split: Split, stress: Floats, sending: Floats, income: Floats) -> Floats | None:
    """What all later rounds add; -inf if that has no bound; None while it still depends on their order."""
    standing = stress < 1
    arriving = standing * (split.graph.matrix @ sending)
    losses, gains = np.maximum(arriving, 0.0), np.maximum(-arriving, 0.0)
    if not gains.any() and len(income) == 0:
        return added_stress(split, sending, 1 - stress)
    income = income if len(income) else np.zeros(len(stress))
    sheltered = (income > 0) & (stress >= -income) & (stress <= 0)  # by its income, so that it passes nothing on
    reached = split.graph.reach(np.flatnonzero(arriving), standing & ~sheltered)
    if not Spectrum(split, reached).stable:
        return None if losses.any() or (reached & (income > 0) & (stress > 0)).any() else np.full(len(stress), -np.inf)
    worst, best = split.solve(losses, reached), split.solve(gains, reached)
    worst += sheltered * (losses + split.graph.matrix @ worst)
    best += sheltered * (gains + split.graph.matrix @ best)
    # The rest is linear only if nobody can reach a kink in what it passes on: default, or either end of its income.
    for kink, holds in ((1.0, standing), (0.0, income > 0), (-income, income > 0)):
        if (holds & (stress - best <= kink) & (kink <= stress + worst) & (worst + best > 1e-13)).any():
            return None
    return worst - best
