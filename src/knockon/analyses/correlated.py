"""Do shared borrowers make banks more dangerous? (Miranda and Tabak 2013)"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import Floats, Ints
from knockon.engine.many.ranking import run_scenarios
from knockon.engine.shape import centrality
from knockon.files.load import Data
from knockon.models.balances import column_values
from knockon.models.lending import Lending, id_order
from knockon.models.network import Network
from knockon.results.measures.averages import averages, group_columns, identities
from knockon.results.measures.groups import Groups
from knockon.results.measures.pictures import sketch
from knockon.results.result import Picture, Result
from knockon.running.dates import stack
from knockon.running.options import ModelChoice, Options, keys_of
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.support.errors import DataError
from knockon.support.kinds import Columns, Names, PositiveShare
from knockon.support.options import BufferKeys, CreditKeys, DateOptions, RuleKeys, ValueKeys, parses_options
from knockon.support.untyped import Sparse
from knockon.support.validation import require_choice
from knockon.support.workers import Workers
from knockon.system.schema import BANK, FIRM
from knockon.system.selection import comma_separated
from knockon.system.snapshot import short_term_amounts

DEFAULTS: Options = {"model": "debtrank-original", "cap_vulnerability": True, "value": "claims"}
STRATEGIES = ("connected-firms", "indebted-firms", "connected-banks", "dominant-banks", "core-banks", "periphery-banks")
HITS = ("direct", "indirect", "none")
_NO_CHANGE = 1e-11


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CorrelatedResult(Result):
    command = "correlated"
    scenarios: pl.DataFrame
    banks: pl.DataFrame
    firms: pl.DataFrame
    groups: pl.DataFrame | None = None


class _Settings(NamedTuple):
    strategy: list[str]
    target: float
    by: list[str]


class CorrelatedOptions(ModelChoice, CreditKeys, ValueKeys, BufferKeys, RuleKeys, DateOptions):
    """For the model that scores banks, which uses no other layer."""


class _Outcome(NamedTuple):
    scenarios: pl.DataFrame
    banks: pl.DataFrame
    firms: pl.DataFrame
    picture: Picture


@parses_options
def correlated(
    system: Data,
    *,
    strategy: Names | None = None,
    target: PositiveShare = 0.15,
    by: Columns | None = None,
    **options: Unpack[CorrelatedOptions],
) -> CorrelatedResult:
    """Do shared borrowers make banks more dangerous?

    Defaults firms that several banks lend to, and sees how much more dangerous each bank becomes.

    Args:
        strategy: Choose the firms in this way alone: `connected-firms`, `indebted-firms`, `connected-banks`,
            `dominant-banks`, `core-banks` or `periphery-banks`.
        target: The share of all short-term loans to firms that defaults.
        by: As for `monitor`.
    """
    strategies = comma_separated(strategy) or list(STRATEGIES)
    for name in strategies:
        require_choice(name, STRATEGIES, "--strategy")
    own = DEFAULTS.copy()
    if options.get("model") == "clearing":
        del own["cap_vulnerability"]
    with start(system, options, CorrelatedOptions, own) as run:
        if not {BANK, FIRM} <= set(run.agents["layer"].unique()):
            raise DataError(
                'correlated needs banks and the firms that they lend to. Give agents a layer, "bank" or "firm".'
            )
        run.model = replace(run.model, layers=BANK)
        settings = _Settings(strategies, target, group_columns(run.agents, by))
        parts = run.at_each_date(partial(_correlated_date, settings))
        if all(part.output is None for part in parts):
            raise DataError(f"The test cannot be run. {' '.join(parts[-1].remarks.warnings[-1:])}")
        return run.finish(stack(parts), **settings._asdict())


def _correlated_date(settings: _Settings, network: Network, workers: Workers) -> CorrelatedResult | None:
    snapshot = network.snapshot
    rows = np.concatenate([network.rows, np.flatnonzero((snapshot.agents["layer"] == FIRM).to_numpy())])
    lending = Lending.of(snapshot, rows)
    short = Lending.of(snapshot, rows, short_term_amounts(snapshot, network.remarks)).loans.tocsc()
    due, lenders = short.sum(axis=0), np.bincount(lending.loans.indices, minlength=len(lending.firms))
    shared = np.flatnonzero((lenders >= 2) & (due > 0))
    if len(shared) == 0:
        network.remarks.warn("No firm has two or more lenders and a short-term loan.")
        return None
    before, precedence = _scores(network, workers), id_order(snapshot.agents, lending.firms[shared])
    outcomes: list[_Outcome] = []
    for name in settings.strategy:
        if (score := _firm_scores(name, network, lending, lenders)) is None:
            continue
        # Rounding keeps the order of the input's rows from settling a tie.
        order = shared[np.lexsort((precedence, -np.nan_to_num(score[shared], nan=-np.inf).round(10)))]
        chosen = order[: np.searchsorted(due[order].cumsum(), settings.target * due.sum() * (1 - 1e-12)) + 1]
        if (share := due[chosen].sum() / due.sum()) < settings.target * (1 - 1e-9):
            network.remarks.warn(
                f"Firms with two or more lenders hold only {share:.1%} of short-term loans, short of --target."
            )
        firms = identities(snapshot.agents)[lending.firms[chosen]].drop("layer")
        firms = firms.with_columns(score=score[chosen], lenders=lenders[chosen], short_term_loans=due[chosen]).fill_nan(
            None
        )
        after = replace(network, lost=short[:, chosen].sum(axis=1))
        banks = _banks_table(after, before, _scores(after, workers))
        tables = (_summary(banks, len(chosen), share), banks, firms)
        picture = _picture(network, name, banks, firms, short[:, chosen[:25]])
        scenarios, banks, firms = (table.select(pl.lit(name).alias("scenario"), pl.all()) for table in tables)
        outcomes.append(_Outcome(scenarios, banks, firms, picture))
    if not outcomes:
        return None
    banks = pl.concat(outcome.banks for outcome in outcomes)
    return CorrelatedResult(
        scenarios=pl.concat(outcome.scenarios for outcome in outcomes),
        banks=banks,
        firms=pl.concat(outcome.firms for outcome in outcomes),
        groups=averages(banks, network.agents, settings.by, ["scenario"]),
        _picture=max(outcomes, key=lambda outcome: outcome.scenarios["mean_rise"].item()).picture,
    )


def _scores(network: Network, workers: Workers) -> Floats:
    totals = run_scenarios(network.dynamics, Groups.of(network, None, []).shocks, network.aggregator, workers)
    return totals.systemic_risk


def _firm_scores(strategy: str, network: Network, lending: Lending, lenders: Ints) -> Floats | None:
    if strategy == "connected-firms":
        return lenders.astype(float)
    if strategy == "indebted-firms":
        return _indebtedness(network, lending)
    links = centrality.undirected(lending.interbank)
    if strategy == "connected-banks":
        of_banks = 1.0 * centrality.degrees(links)
    elif strategy == "dominant-banks":
        of_banks = centrality.dominance(lending.interbank)
    else:
        shell = centrality.shells(links)
        of_banks = 1.0 * (((shell == shell.max()) & (shell > 0)) == (strategy == "core-banks"))
    scores: Floats = of_banks @ (lending.loans > 0)
    return scores


def _indebtedness(network: Network, lending: Lending) -> Floats | None:
    assets, debt = (
        column_values(network.snapshot.tables["agents"], name)[lending.firms] for name in ("total_assets", "debt")
    )
    if np.isnan(assets).all():
        network.remarks.warn("The strategy indebted-firms needs total_assets for firms, and is left out.")
        return None
    if np.isnan(debt).any():
        network.remarks.note("For indebted-firms, bank loans stand in where a firm's debt is not given.")
    if not (assets > 0).all():
        network.remarks.note("For indebted-firms, firms with no total_assets come last.")
    return np.where(np.isnan(debt), lending.loans.sum(axis=0), debt) / np.where(assets > 0, assets, np.nan)


def _banks_table(network: Network, before: Floats, after: Floats) -> pl.DataFrame:
    assert network.lost is not None
    rise = np.where(np.abs(after - before) > _NO_CHANGE, after - before, 0.0)
    return identities(network.agents).with_columns(
        buffer=network.buffer,
        capital_lost=network.lost,
        exhausted=network.exhausted,
        hit=pl.Series(HITS).gather(np.where(network.lost > 0, 0, np.where(rise > 0, 1, 2))),
        score_before=before,
        score_after=after,
        rise=rise,
        rise_percent=pl.Series(100 * rise / np.where(before > 0, before, np.nan), nan_to_null=True),
    )


def _summary(banks: pl.DataFrame, firms: int, share: float) -> pl.DataFrame:
    """Percentages are of the group's summed scores, so that one bank with a tiny base cannot swamp them."""
    columns: dict[str, pl.Expr] = {}
    for hit in HITS[:2]:
        rise, base = (pl.col(name).filter(pl.col("hit") == hit) for name in ("rise", "score_before"))
        columns |= {
            f"{hit}_banks": rise.len(),
            f"{hit}_rise": rise.mean(),
            f"{hit}_rise_percent": pl.when(base.sum() > 0).then(100 * rise.sum() / base.sum()),
        }
    return banks.select(
        firms=firms,
        share_defaulted=share,
        capital_lost=pl.col("capital_lost").sum(),
        capital_lost_percent=100 * pl.col("capital_lost").sum() / pl.col("buffer").sum(),
        exhausted_banks=pl.col("exhausted").sum(),
        mean_rise=pl.col("rise").mean(),
        **columns,
        banks=pl.len(),
        affected_percent=100 * (pl.col("hit") != "none").mean(),
    )


def _picture(network: Network, strategy: str, banks: pl.DataFrame, firms: pl.DataFrame, loans: Sparse) -> Picture:
    """Firms below, and above them the banks that were hit most, directly and then indirectly."""
    numbered = banks.with_row_index("row")
    levels = [
        numbered.filter(hit=hit).sort(measure, "id", descending=True).head(30)
        for hit, measure in zip(HITS, ("capital_lost", "rise"), strict=False)
    ]
    shown, firms = pl.concat(levels)["row"].to_numpy().astype(np.int64), firms.head(loans.shape[1])
    from_firms = (loans.tocsr()[shown] / np.maximum(network.buffer[shown], 1e-300)[:, None]).T
    # An indirectly hit bank has become more dangerous because its lenders were weakened.
    to_lenders = network.vulnerability[shown][:, shown].T * np.outer(
        np.arange(len(shown)) >= levels[0].height, network.inside(BANK)[shown]
    )
    links = sparse.block_array(
        [[to_lenders, sparse.csr_array((len(shown), firms.height))], [from_firms, None]], format="csr"
    )
    nodes = pl.concat([*(identities(level) for level in levels), identities(firms).with_columns(layer=pl.lit(FIRM))])
    counts = [levels[0].height, levels[1].height, firms.height]
    size = np.concatenate([banks["score_after"].to_numpy()[shown], np.zeros(firms.height)])
    points = [
        [(2 * place + 1) / count - 1, height]
        for count, height in zip(counts, (0.3, 0.95, -0.95), strict=True)
        for place in range(count)
    ]
    parts = ["bank hit directly", "bank hit indirectly", "firm in default"]
    picture = sketch(nodes, np.arange(nodes.height), links, size, network.date)
    return {
        **picture,
        "points": points,
        "part": np.repeat(parts, counts).tolist(),
        "parts": parts,
        "sized_by": "score",
        "of_what": strategy,
    }


STUDY = [Step(needs=(Need.LOANS, Need.INTERBANK, Need.BUFFERS), carries=keys_of(BufferKeys))]
