"""Finding exposures that meet given totals. Arrays only: lenders are rows, and borrowers columns."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from knockon.networks.economy import Array, Links, Positions
from knockon.support.untyped import Sparse

MET = 1e-11  # of an agent's own total
_MOST_DRAWN_SINGLY = 30_000
_CELLS_AT_ONCE = 2_000_000

_Link = tuple[int, int, float]


@dataclass(frozen=True)
class Totals:
    """Both sides have the same sum. In a square problem, row i and column i are one agent."""

    claims: Array
    debts: Array
    closed: Sparse  # the pairs that may get no link, which in a square problem include the diagonal
    square: bool

    @cached_property
    def closed_keys(self) -> set[int]:
        entries = self.closed.tocoo()
        return set((entries.row.astype(np.int64) * len(self.debts) + entries.col).tolist())

    def is_open(self, creditor: int, debtor: int) -> bool:
        return int(creditor) * len(self.debts) + int(debtor) not in self.closed_keys

    @property
    def open_pairs(self) -> int:
        lends, borrows = self.claims > 0, self.debts > 0
        return int(lends.sum()) * int(borrows.sum()) - int(lends @ (self.closed @ (1.0 * borrows)))

    def less(self, links: Links) -> tuple[Array, Array]:
        """What the links leave unmet on each side; negative where they exceed a total."""
        lent = np.bincount(links.creditor, links.amount, len(self.claims))
        return self.claims - lent, self.debts - np.bincount(links.debtor, links.amount, len(self.debts))


def max_entropy(totals: Totals) -> Links:
    """Iterative proportional fitting, on the factors x and y of amounts xᵢ yⱼ, so that a step costs n, not n²."""
    claims, debts, closed = totals.claims, totals.debts, totals.closed
    if totals.square and (claims + debts).max() >= claims.sum() * (1 - MET):
        return _links(
            _star(totals, claims, debts, int((claims + debts).argmax()))
        )  # the only solution, which fitting nears too slowly
    by_column, columns = closed.T.tocsr(), 1.0 * (debts > 0)
    with np.errstate(all="ignore"):
        for _ in range(200_000):
            rows = _ratio(claims, columns.sum() - closed @ columns)
            reached = rows.sum() - by_column @ rows
            if not (np.abs(columns * reached - debts) > MET * debts).any() or not 1e-100 < columns.max() < 1e100:
                break
            columns = _ratio(debts, reached)
    dense = np.outer(rows, columns)
    dense[closed.nonzero()] = 0.0
    creditor, debtor = np.nonzero(dense)
    return Links(creditor, debtor, dense[creditor, debtor])


def min_density(totals: Totals, random: np.random.Generator) -> Links:
    return _reroute(totals, _load(totals, totals.claims, totals.debts, random))


def _load(totals: Totals, claims: Array, debts: Array, random: np.random.Generator) -> Links:
    """Draw pairs as Anand, Craig and von Peter (2015) do, by max(a/l, l/a), and load each as far as it goes.

    Their search deletes links to get out of dead ends. Here a load stops short of any dead end instead, so that
    nearly every link uses up a total, and there are fewer than 2n.
    """
    if not totals.square and len(claims) + len(debts) > _MOST_DRAWN_SINGLY and totals.closed.nnz == 0:
        return _in_turn(claims, debts, random)
    claims, debts, found, whole_market = claims.copy(), debts.copy(), [], totals.claims.sum()
    inverses = _ratio(np.ones(len(claims)), claims), _ratio(np.ones(len(debts)), debts)
    while pair := _draw_pair(totals, claims, debts, inverses, random):
        creditor, debtor = pair
        amount = min(claims[creditor], debts[debtor])
        if totals.square:
            slack = claims.sum() - claims - debts
            slack[creditor] = slack[debtor] = np.inf
            if slack[tight := int(slack.argmin())] < amount - 1e-13 * whole_market:
                amount = max(slack[tight], 0.0)
                claims[creditor] -= amount
                debts[debtor] -= amount
                found += [(creditor, debtor, amount), *_star(totals, claims, debts, tight)]
                break
        found.append((creditor, debtor, amount))
        for left, whole, inverse, agent in zip(
            (claims, debts), (totals.claims, totals.debts), inverses, pair, strict=True
        ):
            left[agent] = left[agent] - amount if left[agent] - amount > MET * whole[agent] / 10 else 0.0
            inverse[agent] = 1 / left[agent] if left[agent] else 0.0
    return _joined(totals, _links(found))


def _draw_pair(
    totals: Totals, claims: Array, debts: Array, inverses: tuple[Array, Array], random: np.random.Generator
) -> tuple[int, int] | None:
    """a/l + l/a is a mixture of two products, which can be drawn from without forming all pairs."""
    sums = [weights.cumsum() for weights in (claims, inverses[1], inverses[0], debts)]
    first, second = sums[0][-1] * sums[1][-1], sums[2][-1] * sums[3][-1]
    attempts = random.random((12, 4)).tolist() if first > 0 else []
    for kind, row, column, accept in attempts:
        rows, columns = sums[:2] if kind * (first + second) < first else sums[2:]
        creditor, debtor = (
            int(rows.searchsorted(row * rows[-1], "right")),
            int(columns.searchsorted(column * columns[-1], "right")),
        )
        ratio = claims[creditor] / debts[debtor]
        if accept * (ratio + 1 / ratio) < max(ratio, 1 / ratio) and totals.is_open(creditor, debtor):
            return creditor, debtor
    lenders, borrowers = (random.permutation(np.flatnonzero(side)).tolist() for side in (claims, debts))
    return next(((c, d) for c in lenders for d in borrowers if totals.is_open(c, d)), None)


def _in_turn(claims: Array, debts: Array, random: np.random.Generator) -> Links:
    """As few links, for millions of borrowers: lay both sides end to end in random order, and match the overlaps."""
    lenders, borrowers = (random.permutation(np.flatnonzero(side)) for side in (claims, debts))
    lent, borrowed = claims[lenders].cumsum(), debts[borrowers].cumsum()
    lent[-1] = borrowed[-1]
    ends = np.union1d(lent, borrowed)
    creditor, debtor, amount = (
        lenders[lent.searchsorted(ends)],
        borrowers[borrowed.searchsorted(ends)],
        np.diff(ends, prepend=0),
    )
    return Links(creditor, debtor, amount * _ratio(debts, np.bincount(debtor, amount, len(debts)))[debtor])


def _star(totals: Totals, claims: Array, debts: Array, centre: int) -> list[_Link]:
    links: list[_Link] = [(agent, centre, claims[agent]) for agent in np.flatnonzero(claims).tolist()]
    links += [(centre, agent, debts[agent]) for agent in np.flatnonzero(debts).tolist()]
    return [link for link in links if totals.is_open(*link[:2])]


def _reroute(totals: Totals, links: Links) -> Links:
    """Meet what is left between closed pairs, along augmenting paths: i lends to q, whose lender p turns to j."""
    claims, debts = totals.less(links)
    short = [
        left > 10 * MET * whole + 1e-15 * whole.sum()
        for left, whole in ((claims, totals.claims), (debts, totals.debts))
    ]
    if not (short[0].any() and short[1].any()):
        return links
    claims, debts = claims * short[0], debts * short[1]
    lenders_of: list[dict[int, float]] = [{} for _ in debts]
    for creditor, debtor, amount in zip(*(column.tolist() for column in links), strict=True):
        lenders_of[debtor][creditor] = amount
    for lender in np.flatnonzero(claims).tolist():
        while claims[lender] > 0 and (path := _augmenting_path(totals, lender, lenders_of, debts)):
            given_up = [(creditor, debtor) for (creditor, _), (_, debtor) in pairwise(path)]
            moved = min(
                claims[lender], debts[path[0][1]], *(lenders_of[debtor][creditor] for creditor, debtor in given_up)
            )
            for sign, pairs in ((1, path), (-1, given_up)):
                for creditor, debtor in pairs:
                    lenders_of[debtor][creditor] = lenders_of[debtor].get(creditor, 0.0) + sign * moved
            claims[lender] -= moved
            debts[path[0][1]] -= moved
    return _joined(
        totals, _links([(c, d, amount) for d, lenders in enumerate(lenders_of) for c, amount in lenders.items()])
    )


def _augmenting_path(
    totals: Totals, start: int, lenders_of: list[dict[int, float]], debts: Array
) -> list[tuple[int, int]]:
    """The pairs to raise, from a borrower with room back to `start`; none if there is no such path."""
    waiting, ends = np.argsort(-totals.debts, kind="stable").tolist(), np.flatnonzero(debts).tolist()
    came_by: dict[int, tuple[int, int] | None] = {start: None}
    queue = [start]
    for lender in queue:
        if (end := next((end for end in ends if totals.is_open(lender, end)), None)) is not None:
            path = [(lender, end)]
            while step := came_by[path[-1][0]]:
                path.append(step)
            return path
        reached = [debtor for debtor in waiting if totals.is_open(lender, debtor)]
        waiting = [debtor for debtor in waiting if not totals.is_open(lender, debtor)]
        onward = [
            (amount, other, debtor) for debtor in reached for other, amount in lenders_of[debtor].items() if amount > 0
        ]
        for _, other, debtor in sorted(onward, reverse=True):  # large links first, so that few paths are needed
            if other not in came_by:
                came_by[other] = (lender, debtor)
                queue.append(other)
    return []


def fitness_scale(totals: Totals, density: float) -> float:
    """z, at which the expected share of open pairs with a link is `density`. Newton's method from below."""
    if density >= 1:
        return np.inf
    wanted = density * totals.open_pairs
    scale = wanted / (totals.claims.sum() * totals.debts.sum())
    for _ in range(200):
        expected = slope = 0.0
        for _, chance in _chances(totals, scale):
            expected += chance.sum()
            slope += (chance * (1 - chance)).sum()
        if expected > wanted * (1 - 1e-6):
            break
        scale *= 1 + (wanted - expected) / slope
    return float(scale)


def _chances(totals: Totals, scale: float) -> Iterator[tuple[int, Array]]:
    step = max(1, _CELLS_AT_ONCE // len(totals.debts))
    for first in range(0, len(totals.claims), step):
        odds = np.outer(totals.claims[first : first + step], totals.debts)
        odds[totals.closed[first : first + step].nonzero()] = 0.0
        if np.isinf(scale):
            yield first, (odds > 0).astype(float)
        else:
            yield first, odds / (odds + 1 / scale)


def fitness(totals: Totals, scale: float, random: np.random.Generator, draws_amounts: bool) -> Links:
    """Draw links, and fit amounts on them. What the drawn links cannot carry gets further links, as few as may be.

    With even amounts to start from, all dense networks come out alike. Drawn ones are exponential, with the mean
    a · l / (the link's chance).
    """
    drawn = [
        np.argwhere(random.random(chance.shape) < chance) + np.array([first, 0])
        for first, chance in _chances(totals, scale)
    ]
    creditor, debtor = np.concatenate(drawn).T
    amount = np.ones(len(creditor))
    if draws_amounts:
        amount = random.exponential(size=len(amount)) * (totals.claims[creditor] * totals.debts[debtor] + 1 / scale)
    for _ in range(int(np.clip(3e8 // (len(amount) + 1), 50, 1000))):
        amount *= _ratio(totals.debts, np.bincount(debtor, amount, len(totals.debts)))[debtor]
        factor = _ratio(totals.claims, np.bincount(creditor, amount, len(totals.claims)))[creditor]
        if np.abs(factor - 1).max(initial=0.0) < MET:
            break
        amount *= factor
    for side, total in ((creditor, totals.claims), (debtor, totals.debts)):
        amount *= np.minimum(_ratio(total, np.bincount(side, amount, len(total))), 1.0)[side]
    amount[amount < 1e-9 * np.minimum(totals.claims[creditor], totals.debts[debtor])] = 0.0  # fitted away
    links = Links(creditor, debtor, amount)
    claims, debts = (
        left * (left > 10 * MET * whole)
        for left, whole in zip(totals.less(links), (totals.claims, totals.debts), strict=True)
    )
    if totals.square:  # more of one agent's claims than the others can borrow would only be rerouted
        claims = np.minimum(claims, debts.sum() - debts)
    return _reroute(totals, _joined(totals, links, _load(totals, claims, debts, random)))


def _joined(totals: Totals, *parts: Links) -> Links:
    creditor, debtor, amount = (np.concatenate(columns) for columns in zip(*parts, strict=True))
    entries = sparse.csr_array((amount, (creditor, debtor)), totals.closed.shape).tocoo()
    most = np.minimum(totals.claims[entries.row], totals.debts[entries.col])
    real = (most > 0) & (entries.data > MET * most / 100)  # not rounding dust
    return Links(*(column[real] for column in (entries.row, entries.col, entries.data)))


def _links(rows: list[_Link]) -> Links:
    return Links(*(np.array([row[column] for row in rows], kind) for column, kind in enumerate((int, int, float))))


def _ratio(top: Array, bottom: Array | Positions) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
