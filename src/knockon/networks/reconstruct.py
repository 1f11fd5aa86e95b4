"""Exposures estimated from each agent's total claims and debts."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from knockon.files.load import Data, as_system
from knockon.networks import fitting
from knockon.networks.economy import Array, Links, Positions
from knockon.support.errors import DataError, OptionError
from knockon.support.kinds import Balance, Dates, Method, PositiveShare, Seed
from knockon.support.memory import require_memory
from knockon.support.options import parses_options
from knockon.support.wording import Remarks, counted, listed, quoted
from knockon.system.contents import Maker
from knockon.system.schema import BANK, FIRM
from knockon.system.snapshot import Snapshot
from knockon.system.system import System, contents_of, system_of
from knockon.system.table import Table

DENSITY = 0.1
SEED = 0
ROUNDING = 1e-3
_MISSED = 1e-8
# The lenders' column, the borrowers' column and layer, and the id of the agent that stands for everyone else.
_MARKETS = (
    ("interbank_claims", "interbank_debts", BANK, "REST"),
    ("loans_to_firms", "loans_from_banks", FIRM, "REST-LOANS"),
)


@dataclass(frozen=True)
class Recipe:
    method: Method
    balance: Balance | None
    density: float
    seed: int


@dataclass(frozen=True)
class _Market:
    columns: tuple[str, str]
    lenders: Positions  # rows of the agents, in order of id so that the order of the input plays no part
    borrowers: Positions
    totals: fitting.Totals
    scale: float


@dataclass(frozen=True)
class Estimator:
    """One date's totals, checked and balanced, from which any number of networks can be drawn."""

    known: Snapshot
    recipe: Recipe
    markets: tuple[_Market, ...]

    @staticmethod
    def of(snapshot: Snapshot, recipe: Recipe, remarks: Remarks) -> "Estimator":
        if "estimated" in snapshot.exposures.columns:  # an earlier estimate is not a known exposure
            snapshot = _with_exposures(snapshot, ~snapshot.exposures["estimated"].fill_null(False).to_numpy())
        markets = []
        for claims, debts, layer, rest in _MARKETS:
            present = [
                name in snapshot.agents.columns and snapshot.agents[name].count() > 0 for name in (claims, debts)
            ]
            if all(present):
                snapshot, market = _market(snapshot, (claims, debts), layer, rest, recipe, remarks)
                markets.append(market)
            elif any(present):
                remarks.warn(f"{claims} and {debts} are needed together. Only one is given, so it is not used.")
        if not markets:
            raise DataError(
                f"{snapshot.tables['agents'].name} has no totals to work from. Add interbank_claims and "
                "interbank_debts for banks, or loans_to_firms for banks and loans_from_banks for firms."
            )
        return Estimator(snapshot, recipe, tuple(markets))

    def draw(self, sample: int, remarks: Remarks, draws_amounts: bool = False) -> Snapshot:
        """Depends on the seed, the date and the sample's number alone."""
        known, ids = self.known, self.known.agents["id"]
        random = np.random.default_rng([self.recipe.seed, known.date.toordinal() if known.date else 0, sample])
        parts = [self._fit(market, random, remarks, draws_amounts) for market in self.markets]
        creditor, debtor, amount = (np.concatenate(columns) for columns in zip(*parts, strict=True))
        new = pl.DataFrame({"creditor": ids[creditor], "debtor": ids[debtor], "amount": amount}).with_columns(
            estimated=True
        )
        old = known.tables["exposures"]
        table = Table.stack([old.with_frame(old.frame.with_columns(estimated=False)), Table.of(new, "the estimate")])
        sides = {"creditor": creditor, "debtor": debtor}
        positions = {
            side: np.concatenate([known.positions[side], rows]).astype(np.int32) for side, rows in sides.items()
        }
        return replace(known, tables={**known.tables, "exposures": table}, positions={**known.positions, **positions})

    def _fit(self, market: _Market, random: np.random.Generator, remarks: Remarks, draws_amounts: bool) -> Links:
        totals = market.totals
        if not totals.claims.any():
            return Links(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        if self.recipe.method == "max-entropy":
            links = fitting.max_entropy(totals)
        elif self.recipe.method == "min-density":
            links = fitting.min_density(totals, random)
        else:
            links = fitting.fitness(totals, market.scale, random, draws_amounts)
        sides = zip(
            market.columns,
            totals.less(links),
            (totals.claims, totals.debts),
            (market.lenders, market.borrowers),
            strict=True,
        )
        for column, left, whole, rows in sides:
            if (missed := np.abs(left) > _MISSED * whole + 1e-13 * whole.sum()).any():
                worst = int(np.abs(left).argmax())
                remarks.warn(
                    f"The estimate misses {column} for {counted(int(missed.sum()), 'agent')}, "
                    f"by {np.abs(left).sum():,.6g} in all, "
                    f"and most for {quoted(self.known.agents['id'][int(rows[worst])])}. "
                    "Known exposures may leave no way to meet it."
                )
        return Links(market.lenders[links.creditor], market.borrowers[links.debtor], links.amount)


@parses_options
def reconstruct(
    system: Data,
    *,
    method: Method = "max-entropy",
    balance: Balance | None = None,
    density: PositiveShare = DENSITY,
    seed: Seed = SEED,
    date: Dates | None = None,
) -> System:
    """Which exposures fit these totals?

    Returns a system with exposures estimated from the agents' totals. Known exposures stay as they are.

    Args:
        method: `max-entropy` spreads totals evenly, `min-density` over as few links as it can, and `fitness` over
            links drawn by size. Error bands, from `--samples` on stress or rank, draw the amounts as well.
        balance: What to do if claims and debts differ widely: `scale-claims`, `scale-debts` or `rest-of-world`.
        density: For `fitness`, the share of pairs that have a link.
        seed: Seeds the random methods.
        date: Use only this date, or `last`.
    """
    recipe, source = Recipe(method, balance, density, seed), contents_of(as_system(system))
    snapshots, by_date = [], []
    for snapshot in source.at(date):
        by_date.append((snapshot.date, remarks := Remarks()))
        snapshots.append(Estimator.of(snapshot, recipe, remarks).draw(0, remarks))
    remarks = source.history.remarks.copy()
    remarks.add_dated(by_date)
    remarks.warn("A reconstructed network is an estimate. See how much that matters with --samples on stress or rank.")
    synthetic = bool((source.history.made_by or {}).get("synthetic"))
    made_by: Maker = {"command": "reconstruct", "synthetic": synthetic, "seed": seed, "options": asdict(recipe)}
    tables = {name: Table.stack([_dated(snapshot, name) for snapshot in snapshots]) for name in snapshots[0].tables}
    return system_of(
        source.followed_by(tables, replace(source.history, remarks=remarks, made_by=made_by), "that reconstruct makes")
    )


def _dated(snapshot: Snapshot, name: str) -> Table:
    table = snapshot.tables[name]
    if snapshot.date is None:
        return table
    return table.with_frame(table.frame.with_columns(date=snapshot.date).select("date", pl.exclude("date")))


def _with_exposures(snapshot: Snapshot, kept: NDArray[np.bool_]) -> Snapshot:
    table = snapshot.tables["exposures"]
    positions = {**snapshot.positions, **{side: snapshot.positions[side][kept] for side in ("creditor", "debtor")}}
    return replace(
        snapshot,
        tables={**snapshot.tables, "exposures": table.with_frame(table.frame.filter(kept))},
        positions=positions,
    )


def _market(
    snapshot: Snapshot, columns: tuple[str, str], layer: str, rest: str, recipe: Recipe, remarks: Remarks
) -> tuple[Snapshot, _Market]:
    agents = snapshot.agents
    in_order = agents["id"].arg_sort().to_numpy().astype(np.int64)
    lenders, borrowers = (in_order[(agents["layer"] == side).to_numpy()[in_order]] for side in (BANK, layer))
    ends = snapshot.positions["creditor"], snapshot.positions["debtor"]
    known, closed = (
        sparse.csr_array((values, ends), (agents.height, agents.height))[lenders][:, borrowers]
        for values in (snapshot.exposures["amount"].to_numpy(), np.ones(len(ends[0])))
    )
    claims = _left_to_place(snapshot, columns[0], lenders, known.sum(axis=1), remarks)
    debts = _left_to_place(snapshot, columns[1], borrowers, known.sum(axis=0), remarks)
    square, gap = layer == BANK, claims.sum() - debts.sum()
    if recipe.balance == "rest-of-world" and abs(gap) > ROUNDING * max(claims.sum(), debts.sum()):
        snapshot = _with_agent(
            snapshot, rest, layer if gap > 0 else BANK, columns[1 if gap > 0 else 0], abs(gap), remarks
        )
        return _market(snapshot, columns, layer, rest, recipe, remarks)
    claims, debts = _scaled(claims, debts, columns, recipe.balance, remarks)
    if square:
        closed = closed + sparse.eye_array(len(lenders))
        if len(claims) and (claims + debts).max() > claims.sum() * (1 + 1e-9):
            worst = int((claims + debts).argmax())
            raise DataError(
                f"{snapshot.tables['agents'].place(int(lenders[worst]))}: "
                f"{quoted(agents['id'][int(lenders[worst])])} has "
                f"claims of {claims[worst]:,.6g}, "
                f"but all others together owe only {debts.sum() - debts[worst]:,.6g}, so "
                "it would have to lend to itself. Correct the totals, or add the missing counterparties."
            )
    totals = fitting.Totals(claims, debts, sparse.csr_array(closed > 0, dtype=np.float64), square)
    links = totals.open_pairs * {"max-entropy": 1.0, "fitness": recipe.density, "min-density": 0.0}[recipe.method]
    require_memory(
        130 * links, f"A network of {links:,.0f} links", "Use --method min-density, or fitness with a lower --density."
    )
    scale = fitting.fitness_scale(totals, recipe.density) if recipe.method == "fitness" and totals.open_pairs else 1.0
    return snapshot, _Market(columns, lenders, borrowers, totals, scale)


def _left_to_place(snapshot: Snapshot, column: str, rows: Positions, known: Array, remarks: Remarks) -> Array:
    agents, totals = snapshot.agents, snapshot.agents[column].to_numpy()[rows]
    if len(blank := rows[np.isnan(totals)]):
        remarks.warn(
            f"{column} is blank for {counted(len(blank), 'agent')}, left without such links: "
            f"{listed(agents['id'][blank[:10]].to_list(), len(blank))}."
        )
    left = np.nan_to_num(totals - known)
    if (exceeded := left < -ROUNDING * known).any():
        position = int(exceeded.argmax())
        raise DataError(
            f"{snapshot.tables['agents'].place(int(rows[position]))}: "
            f"{column} {totals[position]:,.6g} is less than the "
            f"{known[position]:,.6g} in known exposures. A total must include those."
        )
    return np.where(left > 1e-6 * known, left, 0.0)


def _scaled(
    claims: Array, debts: Array, columns: tuple[str, str], balance: Balance | None, remarks: Remarks
) -> tuple[Array, Array]:
    lent, owed = claims.sum(), debts.sum()
    if lent == owed:
        return claims, debts
    sums = f"{columns[0]} add up to {lent:,.10g} and {columns[1]} to {owed:,.10g}, after any known exposures"
    if abs(lent - owed) > ROUNDING * max(lent, owed) and (balance is None or min(lent, owed) == 0):
        raise OptionError(f"{sums}. Choose --balance scale-claims, scale-debts or rest-of-world.")
    side, factor = (0, owed / lent) if balance == "scale-claims" else (1, lent / owed)
    if abs(factor - 1) > 1e-12:
        remarks.note(f"{sums}, so {columns[side]} are multiplied by {factor:.9g}.")
    return (claims * factor, debts) if side == 0 else (claims, debts * factor)


def _with_agent(snapshot: Snapshot, id: str, layer: str, column: str, total: float, remarks: Remarks) -> Snapshot:
    """The rest of the world. It has no buffer, so models leave it out wherever stress could hit it."""
    agents = snapshot.tables["agents"]
    agents.refuse(agents.frame["id"] == id, "id", "is the id for the rest of the world. Rename that agent.")
    totals = {name: 0.0 for market in _MARKETS for name in market[:2] if name in agents.columns}
    row = {
        "id": id,
        "layer": layer,
        **totals,
        column: total,
        **({"name": "Rest of the world"} if "name" in agents.columns else {}),
    }
    remarks.note(f"{quoted(id)} stands for the rest of the world, with {column} of {total:,.10g}.")
    return replace(
        snapshot,
        tables={**snapshot.tables, "agents": Table.stack([agents, Table.of(pl.DataFrame([row]), "the estimate")])},
    )
