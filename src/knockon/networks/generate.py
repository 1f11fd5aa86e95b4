"""A seeded synthetic economy, quarter by quarter."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from knockon.networks.economy import CONTROLS, Array, Economy, Links
from knockon.networks.extras import EXTRAS, Tables, market, paths, with_extras, with_funds, with_runnable
from knockon.networks.supply_chains import needs, supply_chains
from knockon.support.errors import OptionError
from knockon.support.kinds import Names, NotNegative, Positive, Seed, Share, WholeNumber
from knockon.support.memory import require_memory
from knockon.support.options import parses_options
from knockon.support.untyped import Sparse
from knockon.support.validation import require_choice, require_count
from knockon.system.contents import History, Maker
from knockon.system.dates import maturity_years
from knockon.system.schema import BANK, FIRM
from knockon.system.selection import comma_separated
from knockon.system.system import System, contents_of, system_of

_SECTORS = (
    "Agriculture", "Chemicals", "Construction", "Electric power", "Food and drink", "Machinery",
    "Metals and mining", "Oil and gas", "Pulp and paper", "Services", "Technology", "Transport",
)  # fmt: skip
_APART = ("paths", "runnable")  # which `all` leaves out, since they change what other commands do
_MATURITIES = ("1m", "3m", "6m", "1y", "2y", "3y", "5y", "10y")
_LAST_DATE = dt.date(2025, 12, 31)
_MOST = {"sectors": 100_000, "assets": 100_000, "funds": 100_000, "dates": 504}  # the quarters go back to 1900
_DORMANT = 0.72  # an interbank link that drifts below this share of its usual amount is closed for the quarter
_MOST_ECHO = 0.25  # keeps one bank and its largest client from setting the whole system's radius
_MEMORY = 0.85  # how much of a quarter's deviation lasts into the next


@parses_options
def generate(
    *,
    banks: WholeNumber = 123,
    firms: WholeNumber = 391,
    sectors: WholeNumber = 12,
    dates: WholeNumber = 14,
    deposits: Share = 1 / 3,
    firm_links: NotNegative = 0.0,
    radius: Positive = 0.8,
    add: Names | None = None,
    assets: WholeNumber = 0,
    funds: WholeNumber = 0,
    suppliers: NotNegative = 0.0,
    seed: Seed = 0,
) -> System:
    """Make a synthetic economy.

    The same options always give the same one.

    Args:
        banks: The number of banks.
        firms: The number of firms. For millions, also ask for one date, and save as Parquet.
        sectors: The number of sectors.
        dates: The number of quarters.
        deposits: The share of firms that hold a bank deposit.
        firm_links: The mean number of other firms to which a firm gives credit.
        radius: The spectral radius under `feedback` at the last date; banks' buffers are scaled to meet it.
            Earlier dates are a little lower. At 1 or more the system is unstable.
        add: Also make `lgd` or `collateral` for exposures, `pd` for firms, the `liquidity` columns of
            `funding-cascade`, `swaps`, or `all` of those. `paths` adds three scenarios of five years, for `project`,
            and `runnable` adds banks' runnable funding and cash, for `runs`.
        assets: The number of assets that banks hold, for fire sales.
        funds: The number of investment funds, which hold those assets too.
        suppliers: The mean number of other firms from which a firm buys, for `supply`.
        seed: Seeds the random draws.
    """
    options: dict[str, object] = dict(locals())
    for option, least in (("banks", 2), ("firms", 0), ("sectors", 1), ("dates", 1), ("assets", 0), ("funds", 0)):
        require_count(options[option], f"--{option}", least, _MOST.get(option))
    if funds and not assets:
        raise OptionError("--funds needs assets for them to hold. Add --assets 20, or leave it out.")
    if suppliers > max(firms - 1, 0):
        raise OptionError(f"--suppliers is {suppliers:g}, and there are {firms:,} firms. Give fewer, or more --firms.")
    for option in ("assets", "funds", "suppliers"):  # so that the record of an economy without them stays as it was
        if not options[option]:
            del options[option]
    extras = comma_separated(options.pop("add"))
    for name in extras:
        require_choice(name, (*EXTRAS, "all", *_APART), "--add")
    apart = [name for name in _APART if name in extras]
    extras = [name for name in EXTRAS if {name, "all"} & set(extras)]
    if extras or apart:
        options["add"] = extras + apart
    needed = (banks + firms + 4 * funds) * (dates + 1) * (520 + 130 * firm_links + 80 * suppliers)
    require_memory(needed, f"Generating {banks + firms:,} agents at {dates:,} dates", "Ask for fewer --dates.")
    random = np.random.default_rng(seed)
    economy = Economy.draw(random, banks, firms, sectors, deposits, firm_links)
    quarters = []
    for date, plain, live in _quarters(random, economy, dates, sectors, radius):
        tables = with_extras(plain, economy, live, extras, seed)
        if assets:
            tables |= market(plain["agents"], plain["exposures"], economy, assets, seed)
        if "runnable" in apart:
            tables["agents"] = with_runnable(tables["agents"], economy.banks, seed)
        if suppliers:
            tables |= supply_chains(tables["agents"], economy, suppliers, seed)
        if funds:
            tables |= with_funds(tables, funds, seed)
        quarters.append({name: table.select(pl.lit(date).alias("date"), pl.all()) for name, table in tables.items()})
    whole = {name: pl.concat(quarter[name] for quarter in quarters) for name in quarters[0]}
    if suppliers:
        whole |= needs(tables["agents"], seed)
    if "paths" in apart:
        whole["scenarios"] = paths(tables["agents"], tables["exposures"], _LAST_DATE.year, seed)
    system = System(**whole).classify_size()
    made_by: Maker = {"command": "generate", "synthetic": True, "seed": seed, "options": options}
    return system_of(replace(contents_of(system), history=History(made_by=made_by)))


class _Drift:
    """Multipliers that wander around 1 from quarter to quarter."""

    def __init__(self, random: np.random.Generator, size: int, spread: float) -> None:
        self._random, self._spread, self._state = random, spread, random.normal(0, spread, size)

    def __call__(self) -> Array:
        shock = self._random.normal(0, self._spread * np.sqrt(1 - _MEMORY**2), len(self._state))
        self._state = _MEMORY * self._state + shock
        return np.exp(self._state - self._spread**2 / 2)


def _quarters(
    random: np.random.Generator, economy: Economy, dates: int, sectors: int, radius: float
) -> Iterator[tuple[dt.date, Tables, NDArray[np.bool_]]]:
    """Each with the mask of the links that are open."""
    banks, firms, links = economy.banks, len(economy.sector), economy.links
    who = _identities(economy, sectors)
    link_drift, sector_drift = _Drift(random, len(links.amount), 0.25), _Drift(random, sectors, 0.15)
    firm_drift, bank_drift, rate_drift = (
        _Drift(random, firms, 0.08),
        _Drift(random, banks, 0.12),
        _Drift(random, 1, 0.2),
    )
    short_share = np.where(
        links.debtor < banks, random.beta(6, 2, len(links.amount)), random.beta(2, 3, len(links.amount))
    )
    leverage, lcr = random.uniform(12, 24, banks), random.lognormal(0.05, 0.35, banks)
    other_debt, cash = random.uniform(0.1, 0.5, firms), random.lognormal(-0.45, 0.5, firms)
    book = random.normal(0.6, 0.7, (banks, len(_MATURITIES))) * random.lognormal(0, 0.5, (banks, 1))
    book *= np.array([1.0, 1.0, 0.9, 0.8, 0.6, 0.4, 0.25, 0.1])
    ends = pl.date_range(dt.date(1900, 4, 1), _LAST_DATE + dt.timedelta(1), "3mo", eager=True).dt.offset_by("-1d")
    for quarter, date in enumerate(ends.tail(dates)):
        growth = 1.015 ** (quarter + 1 - dates)
        assets = (economy.firm_assets * firm_drift() * growth).round(2)
        by_debtor = np.concatenate([np.ones(banks), sector_drift()[economy.sector]])
        drift = link_drift()
        amount = _within_assets(links, links.amount * drift * by_debtor[links.debtor] * growth, banks, assets)
        live = (drift > _DORMANT) | (links.creditor >= banks) | (links.debtor >= banks)
        now = Links(links.creditor[live], links.debtor[live], np.maximum(amount[live].round(2), 0.01))
        claims, debts = (np.bincount(side, now.amount, banks + firms) for side in now[:2])
        buffer = np.maximum(economy.bank_buffer * bank_drift() * growth, _own_loops(now, banks, assets) / _MOST_ECHO)
        buffer *= _scale_for(now, buffer, assets, radius * (0.92 + 0.08 * np.cos((dates - 1 - quarter) * 0.55)))
        total = np.maximum(buffer * leverage, 1.3 * np.maximum(claims, debts)[:banks] + 2 * buffer)
        capital = buffer + 0.08 * (0.55 * total).round(2)
        debt = debts[banks:] + other_debt * (assets - debts[banks:])
        interbank = now.amount * ((now.creditor < banks) & (now.debtor < banks))
        of_banks = {
            "total_assets": total,
            "equity": 0.85 * capital,
            "debt": total - 0.85 * capital,
            "capital": capital,
            "rwa": 0.55 * total,
            "lcr": lcr * random.lognormal(0, 0.08, banks),
            "interbank_claims": np.bincount(now.creditor, interbank, banks)[:banks].astype(float),
            "interbank_debts": np.bincount(now.debtor, interbank, banks)[:banks].astype(float),
        }
        of_firms = {
            "total_assets": assets,
            "equity": assets - debt,
            "debt": debt,
            "liquid_assets": 0.4 * debt * cash + 0.01,
            "short_term_liabilities": 0.4 * debt,
        }
        figures = pl.concat([pl.DataFrame(of_banks), pl.DataFrame(of_firms)], how="diagonal").select(pl.all().round(2))
        exposures = {"creditor": who["id"].gather(now.creditor), "debtor": who["id"].gather(now.debtor)}
        tables = {
            "agents": who.hstack(figures),
            "exposures": pl.DataFrame(
                {**exposures, "amount": now.amount, "short_term": (now.amount * short_share[live]).round(2)}
            ),
            "trading_book": _trading_book(
                who["id"].head(banks), book * random.lognormal(0, 0.2, book.shape) * buffer[:, None]
            ),
            "curve": _curve(0.10 * float(rate_drift()[0])),
        }
        yield date, tables, live


def _identities(economy: Economy, sectors: int) -> pl.DataFrame:
    names = pl.Series([*_SECTORS, *(f"Sector {number + 1}" for number in range(len(_SECTORS), sectors))])

    def numbered(layer: str, count: int) -> pl.DataFrame:
        number = pl.int_range(1, count + 1, eager=True).cast(pl.String).str.zfill(len(str(count)))
        frame = pl.DataFrame({"id": layer[0].upper() + number, "name": f"Synthetic {layer} " + number})
        return frame.with_columns(layer=pl.lit(layer))

    banks = numbered(BANK, economy.banks).with_columns(control=pl.Series(CONTROLS).gather(economy.control))
    firms = numbered(FIRM, len(economy.sector)).with_columns(sector=names.gather(economy.sector))
    return pl.concat([banks, firms], how="diagonal", rechunk=True)


def _within_assets(links: Links, amount: Array, banks: int, assets: Array) -> Array:
    """No firm owes, or is owed, more than 95% of its assets."""
    most = np.concatenate([np.full(banks, np.inf), 0.95 * assets])
    for side in links[:2]:
        amount = amount * np.minimum(1.0, most / np.maximum(np.bincount(side, amount, len(most)), 1e-9))[side]
    return amount


def _own_loops(links: Links, banks: int, assets: Array) -> Array:
    """What comes straight back to each bank from its firms, for a unit of its own stress."""
    between = _between(sparse.csr_array((links.amount, links[:2]), shape=(banks + len(assets),) * 2), banks)
    loops: Array = (1 / assets) @ (between * between)
    return loops


def _between(owed: Sparse, banks: int) -> Sparse:
    """Firms × banks: loans plus deposits."""
    return (owed[:banks, banks:].T + owed[banks:, :banks]).tocsr()


def _scale_for(links: Links, buffer: Array, assets: Array, radius: float) -> float:
    """The factor on banks' buffers at which V x = radius · x has a positive solution, by power iteration."""
    banks, size = len(buffer), len(buffer) + len(assets)
    owed = sparse.csr_array((links.amount, links[:2]), shape=(size, size))
    between, interbank, trade = _between(owed, banks), owed[:banks, :banks], owed[banks:, banks:]
    on_banks, on_firms, scale = np.ones(banks), np.zeros(len(assets)), 1.0
    for _ in range(200):
        on_firms = np.minimum((between @ on_banks + trade @ on_firms) / assets / radius, 1e6)
        image = (interbank @ on_banks + on_firms @ between) / buffer / radius
        previous, scale = scale, float(image.sum() / on_banks.sum())
        if scale < 1e-6:
            return 1.0  # a tiny economy may have no cycle, and then no radius to meet
        if abs(scale - previous) < 1e-6 * scale:
            break
        on_banks = 0.7 * image / scale + 0.3 * on_banks
    return scale


def _trading_book(banks: pl.Series, positions: Array) -> pl.DataFrame:
    each = np.arange(len(banks)).repeat(len(_MATURITIES))
    columns = {"agent": banks.gather(each), "maturity": list(_MATURITIES) * len(banks)}
    return pl.DataFrame({**columns, "net_exposure": positions.ravel().round(2)})


def _curve(short_rate: float) -> pl.DataFrame:
    years = np.array([maturity_years(maturity) for maturity in _MATURITIES], float)
    return pl.DataFrame({"maturity": _MATURITIES, "rate": (0.11 + (short_rate - 0.11) * np.exp(-years / 4)).round(4)})
