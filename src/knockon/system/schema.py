"""The input tables, their columns, and the other names that people give those columns."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property, lru_cache

BANK, FIRM, FUND = "bank", "firm", "fund"
NEEDS = ESSENTIAL, ORDINARY, NOT_NEEDED = "essential", "ordinary", "none"  # the strongest first
SHORT_TERM_DAYS = 90


class Kind(Enum):
    ID = auto()
    TEXT = auto()
    NUMBER = auto()
    AMOUNT = auto()  # a number that is not negative
    SHARE = auto()  # from 0 to 1
    DEPTH = auto()  # an amount above 0, which may be infinite
    RATE = auto()
    FLAG = auto()
    NEED = auto()  # one of NEEDS
    MATURITY = auto()
    DATE = auto()


NUMERIC = (Kind.NUMBER, Kind.AMOUNT, Kind.SHARE, Kind.DEPTH, Kind.RATE)


@dataclass(frozen=True)
class TableSpec:
    required: dict[str, Kind]
    optional: dict[str, Kind] = field(default_factory=dict)
    synonyms: dict[str, str] = field(default_factory=dict)  # each column's, separated by spaces
    either: tuple[str, ...] = ()  # optional columns, of which each row needs one
    # The usual names of columns that count only once an option or a model asks for them. They are checked then.
    named: dict[str, Kind] = field(default_factory=dict)

    @cached_property
    def columns(self) -> dict[str, Kind]:
        return {"date": Kind.DATE, **self.required, **self.optional}

    @property
    def ids(self) -> list[str]:
        return [name for name, kind in self.required.items() if kind is Kind.ID]

    @property
    def keys(self) -> list[str]:
        """The columns that tell a row of data from a title or a footer."""
        return self.ids or self.terms

    @property
    def terms(self) -> list[str]:
        """What a row is of, besides agents: a maturity, an asset, a scenario or a sector."""
        return [name for name, kind in self.required.items() if kind in (Kind.MATURITY, Kind.TEXT)]

    @property
    def figure(self) -> str:
        """The column that a row is about, which fills the cells of a wide table."""
        return self.figures[0]

    @property
    def figures(self) -> list[str]:
        return list(self.either) or list(self.required)[-1:]

    @property
    def has_figures(self) -> bool:
        """Whether the cells of a wide table are numbers, and not words."""
        return self.columns[self.figure] in NUMERIC

    @property
    def periods(self) -> list[str]:
        """Besides the date."""
        return [name for name in self.optional if name == "year"]

    @property
    def row_keys(self) -> list[str]:
        """Rows that are alike in these add up, or are repeats."""
        return [*self.ids, *self.terms, *self.periods, "date"]

    @property
    def adds_up(self) -> bool:
        """Whether rows for the same agents are summed."""
        return 0 < len(self.ids) < len(self.required) + len(self.either)

    @property
    def money(self) -> list[str]:
        """The columns that must share one unit. `value` only weighs agents against each other, so it need not."""
        kinds = (Kind.NUMBER, Kind.AMOUNT, Kind.DEPTH)
        return [name for name, kind in self.columns.items() if kind in kinds and name not in _NOT_MONEY]

    def with_numbers(self, names: Iterable[str]) -> "TableSpec":
        """With these as columns of numbers too, as the columns of a wide table are."""
        return replace(self, optional=dict.fromkeys(set(names) - set(self.columns), Kind.NUMBER) | self.optional)

    def synonyms_of(self, column: str) -> list[str]:
        return (_DATE_SYNONYMS if column == "date" else self.synonyms.get(column, "")).split()


_NOT_MONEY = ("lcr", "value", "maturity_days", "stress")
_DATE_SYNONYMS = "reporting_date reference_date report_date as_of as_of_date period"
_MATURITY_SYNONYMS = "tenor term bucket"
_ASSET_SYNONYMS = "asset_id asset_class isin security instrument market"

TABLES = {
    "agents": TableSpec(
        required={"id": Kind.ID},
        optional={
            **dict.fromkeys(("layer", "name", "sector", "group"), Kind.TEXT),
            **dict.fromkeys(("buffer", "equity", "capital"), Kind.NUMBER),
            **dict.fromkeys(("rwa", "total_assets", "value", "debt", "lcr"), Kind.AMOUNT),
            **dict.fromkeys(("liquid_assets", "short_term_liabilities"), Kind.AMOUNT),
            **dict.fromkeys(("interbank_claims", "interbank_debts"), Kind.AMOUNT),
            **dict.fromkeys(("loans_to_firms", "loans_from_banks"), Kind.AMOUNT),
        },
        synonyms={
            "id": "agent agent_id bank_id entity_id institution_id identifier code lei bank institution entity",
            "layer": "agent_type entity_type",
            "name": "agent_name bank_name entity_name institution_name",
            "sector": "industry",
            "group": "conglomerate",
            "buffer": "capital_buffer",
            "equity": "total_equity net_worth",
            "capital": "total_capital regulatory_capital own_funds",
            "rwa": "risk_weighted_assets",
            "total_assets": "assets",
            "lcr": "liquidity_coverage_ratio",
            "interbank_claims": "interbank_assets",
            "interbank_debts": "interbank_liabilities",
        },
        named={
            **dict.fromkeys(("pd", "correlation", "lgd", "recovery", "haircut"), Kind.SHARE),
            **dict.fromkeys(("minimum_ratio", "fail_at", "equity_volatility"), Kind.SHARE),
            **dict.fromkeys(("cet1", "liquidity_surplus", "saleable_assets", "runnable"), Kind.AMOUNT),
            **dict.fromkeys(("revenue", "material_costs"), Kind.AMOUNT),
            "working_capital": Kind.NUMBER,
        },
    ),
    "exposures": TableSpec(
        required={"creditor": Kind.ID, "debtor": Kind.ID, "amount": Kind.AMOUNT},
        optional={
            "short_term": Kind.AMOUNT,
            "maturity_days": Kind.AMOUNT,
            "secured": Kind.FLAG,
            "alpha": Kind.SHARE,
            "estimated": Kind.FLAG,
        },
        # "from", "to", "source" and "target" are not here: people use them for either direction.
        synonyms={
            "creditor": "lender creditor_id lender_id",
            "debtor": "borrower obligor debtor_id borrower_id",
            "amount": "exposure exposure_amount loan_amount outstanding balance claim loan value",
            "short_term": "short_term_amount",
            "secured": "collateralised collateralized",
        },
        named={"lgd": Kind.SHARE, "recovery": Kind.SHARE, "collateral": Kind.AMOUNT},
    ),
    "trading_book": TableSpec(
        required={"agent": Kind.ID, "maturity": Kind.MATURITY, "net_exposure": Kind.NUMBER},
        synonyms={
            "agent": "id agent_id bank bank_id",
            "maturity": _MATURITY_SYNONYMS,
            "net_exposure": "exposure net_position position amount",
        },
    ),
    "curve": TableSpec(
        required={"maturity": Kind.MATURITY, "rate": Kind.RATE},
        synonyms={"maturity": _MATURITY_SYNONYMS, "rate": "yield interest_rate"},
    ),
    "cds": TableSpec(
        required={"buyer": Kind.ID, "seller": Kind.ID, "reference": Kind.ID, "notional": Kind.AMOUNT},
        synonyms={
            "buyer": "protection_buyer",
            "seller": "protection_seller",
            "reference": "reference_entity",
            "notional": "amount",
        },
    ),
    "assets": TableSpec(
        required={"asset": Kind.TEXT},
        optional={"name": Kind.TEXT, "volatility": Kind.SHARE, "daily_volume": Kind.DEPTH, "depth": Kind.DEPTH},
        synonyms={
            "asset": f"{_ASSET_SYNONYMS} id",
            "volatility": "daily_volatility",
            "daily_volume": "average_daily_volume adv",
            "depth": "market_depth",
        },
    ),
    "holdings": TableSpec(
        required={"agent": Kind.ID, "asset": Kind.TEXT, "amount": Kind.AMOUNT},
        synonyms={
            "agent": "agent_id holder bank bank_id lei id",
            "asset": _ASSET_SYNONYMS,
            "amount": "market_value holding position value exposure",
        },
    ),
    "supplies": TableSpec(
        required={"supplier": Kind.ID, "buyer": Kind.ID, "amount": Kind.AMOUNT},
        synonyms={
            "supplier": "supplier_id seller seller_id vendor",
            "buyer": "buyer_id customer customer_id client purchaser",
            "amount": "sales value",
        },
    ),
    "needs": TableSpec(
        required={"input": Kind.TEXT, "sector": Kind.TEXT, "need": Kind.NEED},
        synonyms={"input": "input_sector supplier_sector", "sector": "buyer_sector industry"},
    ),
}
MARKET, SUPPLY = ("assets", "holdings"), ("supplies", "needs")
ATTACHED = (*MARKET, *SUPPLY)  # in this order, to a system that is whole without them

# Those of a scenario's figures that do not add up.
RATES = {"default_rate": Kind.SHARE, "rwa_growth": Kind.RATE, "stop": Kind.SHARE}
SCENARIOS = TableSpec(
    required={"scenario": Kind.TEXT, "who": Kind.ID},
    optional={"year": Kind.TEXT, **dict.fromkeys(("stress", "loss", "income"), Kind.NUMBER), **RATES},
    synonyms={
        "scenario": "scenario_name szenario cenario escenario",
        "who": "id agent bank bank_id lei lei_code agent_id entity_id institution_id institution entity bank_name name",
        "year": "horizon projection_year fiscal_year yr",
        "stress": "shock",
    },
    either=("stress", "loss", "income", *RATES),
)
# These say what happens to the system. The option of the same name gives one too.
SHOCKS = {"scenarios": SCENARIOS, "stressed_curve": TABLES["curve"]}
EVERY_TABLE = TABLES | SHOCKS
# A folder may hold files of these names that have nothing to do with Knockon. So they never affect the other tables.
SET_ASIDE = (*ATTACHED, *SHOCKS)


@lru_cache(4096)
def header_key(header: str) -> str:
    """A header without its case, spacing, accents or punctuation."""
    plain = unicodedata.normalize("NFKD", header).casefold()
    return re.sub(r"[\W_]+", "", "".join(letter for letter in plain if not unicodedata.combining(letter)))


@lru_cache(4096)
def without_unit(header: str) -> str:
    """ "Amount (EUR m)" as "Amount"."""
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]\s*\**$", "", header)
