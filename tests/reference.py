"""Each model written the slow, obvious way. Nothing here shares code with the product."""

import numpy as np
from scipy.special import ndtr

AT_DEFAULT = 1 - 1e-10


def differential(vulnerability, shock, rounds=None, history=None):
    """s(t) = min(1, s(t−1) + V (s(t−1) − s(t−2))), with increments carried apart so that tiny ones are not lost.

    Returns what contagion adds to the shock.
    """
    added, step = np.zeros(len(shock)), np.array(shock, float)
    for _ in range(rounds or 10**6):
        room = 1 - shock - added
        step = np.where(room <= 1e-15, 0.0, np.minimum(room, vulnerability @ step))
        added = added + step
        if history is not None:
            history.append(added)
        if (np.abs(step) <= 1e-17 * np.abs(added)).all() or added.min() < -1e18:
            break
    return added


def single_hit(vulnerability, shock, rounds=None):
    stress = np.array(shock, float)
    distressed, inactive = stress > 0, np.zeros(len(shock), bool)
    for _ in range(rounds or len(shock) + 1):
        stress = np.minimum(1, stress + vulnerability @ (stress * distressed))
        inactive |= distressed
        distressed = (stress > 0) & ~inactive
    return stress - shock


def threshold(vulnerability, shock, rounds=None):
    stress = np.array(shock, float)
    for _ in range(rounds or len(shock) + 1):
        stress = np.minimum(1, shock + vulnerability @ (stress >= AT_DEFAULT))
    return stress - shock


def nonlinear(vulnerability, shock, rounds=None, steepness=1.0):
    stress, passed = np.array(shock, float), np.zeros(len(shock))
    for _ in range(rounds or 10**6):
        passing = stress * np.exp(steepness * (stress - 1))
        if (passing - passed <= 1e-14 * passing).all():
            break
        stress, passed = np.minimum(1, stress + vulnerability @ (passing - passed)), passing
    return stress - shock


def at_home(vulnerability, start, model, rounds=None):
    """All that arrives at each agent, where a start below 0 is income: s = min(1, start + V g(max(0, s)))."""
    arriving, passed = np.zeros(len(start)), np.zeros(len(start))
    for _ in range(rounds or 10**6):
        stress = np.clip(start + arriving, 0, 1)
        passing = {
            "default-cascade": 1.0 * (stress >= AT_DEFAULT),
            "debtrank-original": np.where(passed > 0, passed, stress),
            "debtrank-nonlinear": stress * np.exp(stress - 1),
        }.get(model, stress)
        if (passing <= passed * (1 + 1e-15)).all():
            break
        arriving, passed = vulnerability @ passing, passing
    return arriving


def chance_of_default(stress, buffer, equity, assets, volatility, normal=ndtr, log=np.log):
    """P(s), after Black and Cox. `normal` and `log` may have more digits than floats do."""
    if assets == np.inf:
        return 2 * normal(-buffer * (1 - stress) / (volatility * equity))
    v, barrier = volatility * equity / assets, 1 - buffer * (1 - stress) / assets
    if barrier <= 0:
        return 0
    return normal((log(barrier) + v**2 / 2) / v) + normal((log(barrier) - v**2 / 2) / v) / barrier


def valued_share(stress, *sheet, **digits):
    """g(s). The sheet is buffer, equity, total assets and volatility."""
    if stress <= 0 or stress >= 1 or sheet[3] == 0:
        return float(stress >= 1)
    at_rest = chance_of_default(0, *sheet, **digits)
    return (chance_of_default(stress, *sheet, **digits) - at_rest) / (1 - at_rest)


def valuation(sheets):
    """g for everyone, from {place: sheet}. Those with no sheet pass on their stress."""
    return lambda stress: np.array([valued_share(s, *sheets[i]) if i in sheets else s for i, s in enumerate(stress)])


RULES = {
    "debtrank-nonlinear": nonlinear,
    "feedback": differential,
    "one-way": differential,
    "debtrank": differential,
    "debtrank-original": single_hit,
    "default-cascade": threshold,
}


def vulnerability(agents, exposures, model, recovery=0.0, alpha=1.0):
    """From lists of dicts. Agents need `id`, `layer` and `buffer`."""
    place = {agent["id"]: row for row, agent in enumerate(agents)}
    matrix = np.zeros((len(agents), len(agents)))
    for exposure in exposures:
        creditor, debtor = place[exposure["creditor"]], place[exposure["debtor"]]
        matrix[creditor, debtor] += (1 - recovery) * exposure["amount"] / agents[creditor]["buffer"]
        if model in ("feedback", "one-way") and agents[creditor]["layer"] != agents[debtor]["layer"]:
            matrix[debtor, creditor] += alpha * exposure["amount"] / agents[debtor]["buffer"]
    if model == "one-way":
        is_bank = np.array([agent["layer"] == "bank" for agent in agents])
        matrix[np.ix_(~is_bank, is_bank)] = 0
    return matrix


def weights(agents):
    totals = {}
    for agent in agents:
        totals[agent["layer"]] = totals.get(agent["layer"], 0) + agent["value"]
    return np.array([agent["value"] / totals[agent["layer"]] for agent in agents])


def radius(matrix):
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def new_defaults(shock, added):
    return int(((shock + added >= AT_DEFAULT) & (shock < AT_DEFAULT)).sum())


def funding_cascade(vulnerability, withdrawals, shock, buffer, surplus, haircut, saleable, rounds=None):
    """`withdrawals` is borrowers × lenders. Returns each agent's loss, not capped, and who fails."""
    failed, loss = shock >= AT_DEFAULT, np.zeros(len(shock))
    for _ in range(rounds or len(shock) + 1):
        need = np.maximum(0, withdrawals @ failed - surplus) / (1 - haircut)
        loss = buffer * (vulnerability @ failed) + haircut * np.minimum(need, saleable)
        failed = (shock + loss / buffer >= AT_DEFAULT) | (need > saleable)
    return loss, failed


def discounts(market, stress, before, for_cash=0):
    """What the holders' sales do to prices, and the share that each sells."""
    needed = market["gearing"] * stress - market["headroom"]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(needed > 0, np.minimum(needed / (market["holdings"] @ (1 - before)).clip(0), 1), 0)
    shares = np.where(stress >= AT_DEFAULT, 1, np.maximum(shares, for_cash))
    sold = shares @ market["holdings"]
    by_impact = {"sqrt": np.sqrt(sold), "linear": sold, "exponential": sold}[market["impact"]] * market["steepness"]
    return -np.expm1(-by_impact) if market["impact"] == "exponential" else np.minimum(by_impact, 1), shares


def fire_sales(vulnerability, shock, market, threshold=False):
    """Plain iteration on stress and prices together. Returns all that arrives at each agent, and the discounts."""
    arriving, prices = np.zeros(len(shock)), np.zeros(len(market["steepness"]))
    for _ in range(10**6):
        stress = np.minimum(shock + arriving, 1)
        following = discounts(market, stress, prices)[0]
        now = (
            vulnerability @ (stress >= AT_DEFAULT if threshold else np.maximum(stress, 0))
            + market["holdings"] @ following / market["buffer"]
        )
        if (now <= arriving * (1 + 1e-15)).all() and (following <= prices * (1 + 1e-15)).all():
            return now, following
        arriving, prices = now, following
    raise AssertionError("Plain iteration did not settle.")


def any_mix(vulnerability, start, g, rounds=None, market=None, afraid=()):
    """All that arrives, where agents pass on g. Prices and the fear of those `afraid` act a round late."""
    arriving, prices, fear = np.zeros(len(start)), np.zeros(len(market["steepness"]) if market else 0), 0.0
    for _ in range(rounds or 10**6):
        stress, before = np.minimum(start + arriving, 1), [*arriving, *prices, fear]
        arriving = vulnerability @ np.where(stress >= AT_DEFAULT, 1, g(np.maximum(stress, 0)))
        if market:
            arriving += market["holdings"] @ prices / market["buffer"]
            prices = discounts(market, stress, prices)[0]
        if len(afraid):
            arriving[afraid] += fear / 10
            fear = stress[afraid].max()
        if (np.array([*arriving, *prices, fear]) <= np.array(before) * (1 + 1e-15)).all():
            break
    return arriving


def panic(vulnerability, shock, market, rule):
    """From everybody selling everything, with the network at its own limit under each set of prices."""
    prices = discounts(market, np.ones(len(shock)), np.zeros(len(market["steepness"])))[0]
    while True:
        start = np.minimum(shock + market["holdings"] @ prices / market["buffer"], 1)
        following = discounts(market, start + rule(vulnerability, start), prices)[0]
        if (following >= prices - 1e-15).all():
            return following
        prices = following


def calls_for_cash(vulnerability, start, g, cash, market=None, rounds=None):
    """All that arrives, who is illiquid, and the discounts. `cash` has the columns, and borrowers × lenders."""
    size, haircut, saleable = len(start), cash["haircut"], cash["saleable_assets"]
    arriving, loss, illiquid = np.zeros(size), np.zeros(size), np.zeros(size, bool)
    prices = np.zeros(len(market["steepness"]) if market else 0)
    for _ in range(rounds or 10**6):
        stress, before = np.minimum(start + arriving, 1), np.array([*arriving, *prices, *loss, *illiquid])
        failed, felt, marked = illiquid | (stress >= AT_DEFAULT), illiquid, prices
        arriving = vulnerability @ np.where(failed, 1, g(np.maximum(stress, 0))) + loss / cash["buffer"]
        call = cash["runnable"] * np.minimum(1, cash["run"] + cash["flight"] * np.maximum(0, stress))
        short = np.maximum(0, call + cash["withdrawals"] @ failed - cash["liquidity_surplus"])
        worth = market["holdings"] @ (1 - prices) if market else np.zeros(size)
        need = np.maximum(0, short - worth) / (1 - haircut)
        loss, illiquid = haircut * np.minimum(need, saleable), need > saleable
        if market:
            arriving += market["holdings"] @ prices / cash["buffer"]
            for_cash = np.where(short >= worth, short > 0, short / np.maximum(worth, 1e-300))
            prices = discounts(market, stress, prices, np.where(illiquid, 1, for_cash))[0]
        if (np.array([*arriving, *prices, *loss, *illiquid]) <= before * (1 + 1e-15)).all():
            break
    return arriving, felt & (start + arriving < AT_DEFAULT), marked
