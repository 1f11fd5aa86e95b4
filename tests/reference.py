"""Each model written the slow, obvious way. Nothing here shares code with the product."""

import numpy as np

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
