"""How much risk does one more unit of each exposure, or of each buffer, bring?"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from knockon.engine.core.graph import Graph
from knockon.engine.core.kernel import Floats, Ints, Rows
from knockon.engine.core.outcomes import Aggregator, scenario_count, shock_vector
from knockon.engine.core.split import Split
from knockon.engine.decisions.slopes import sensitivities
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.path import Path, follow
from knockon.engine.one.policy_iteration import added_stress
from knockon.files.reading.load import Data
from knockon.models.channels import vulnerabilities
from knockon.models.choices import require_limit
from knockon.models.network import Network
from knockon.models.shocks import Shocks
from knockon.running.averages import group_columns, identities
from knockon.running.measures import summary_table
from knockon.running.options import Options
from knockon.running.paths import Followed, expect_stress, follow_all
from knockon.running.result import Result
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.support.errors import OptionError
from knockon.support.options import (
    Column,
    File,
    Share,
    Sized,
    Who,
)
from knockon.support.untyped import Sparse
from knockon.support.validation import require_positive, require_share
from knockon.support.workers import Workers
from knockon.system.cells import as_text
from knockon.system.schema import BANK
from knockon.system.table import Frame

CUTS = 10
_WIDER_SEARCH_UP_TO = 200_000  # links × scenarios


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MarginalResult(Result):
    command = "marginal"
    scenarios: pl.DataFrame
    exposures: pl.DataFrame
    agents: pl.DataFrame
    risk_weights: pl.DataFrame | None = None
    cuts: pl.DataFrame
    summary: pl.DataFrame


class _Slopes(NamedTuple):
    per_unit: Floats  # for each pair
    per_buffer: Floats
    past_cap: Floats  # for each pair: the stress that it brings to agents in default, whose slopes are 0


def marginal(
    system: Data,
    *,
    default: Who | None = None,
    shock: Sized | None = None,
    asset_shock: Sized | None = None,
    scenarios: File | Frame | None = None,
    by: Column | None = None,
    cut: Share = 1.0,
    **options: Unpack[Options],
) -> MarginalResult:
    """Which exposure or buffer matters most, for this shock?

    The slope of systemic risk in each exposure and each buffer, and the ten exposures that are best to cut.

    Args:
        default, shock, asset_shock, scenarios: As for `stress`.
        by: The borrowers' column for the risk weights, if not sector.
        cut: The share of an exposure that a cut removes.
    """
    require_positive(cut, "--cut")
    require_share(cut, "--cut")
    with start(system, options) as run:
        require_limit(run.model, "marginal")
        shocks = run.shocks(default, shock, asset_shock, scenarios)
        columns = group_columns(run.agents, by, usual=["sector"])
        expect_stress(run, len(shocks.names))
        pairs = len(shocks.names) * sum(snapshot.exposures.height for snapshot in run.snapshots)
        run.expect(
            "Listing every exposure's slope", {"exposures": (pairs, 6)}, "Give fewer scenarios, or take one --date."
        )
        result = run.over_dates(partial(_marginal_date, shocks, columns, cut))
        return run.finish(result, **shocks.describe(), by=columns, cut=cut)


def _marginal_date(
    shocks: Shocks, columns: list[str], cut: float, network: Network, workers: Workers
) -> MarginalResult:
    applied = shocks.on(network)
    matrix = applied.stress
    paths = follow_all(network, matrix, workers, listing=False)
    if any(path.status != "converged" for path in paths):
        raise OptionError(
            "The gains in this shock never settle, so there are no slopes. Leave them out, or add --recovery."
        )
    pairs, ids = network.pairs, network.agents["id"]
    parts = vulnerabilities(replace(network, model=replace(network.model, cap_vulnerability=False)), pairs)
    slopes = [_slopes(network, parts, path) for path in paths]
    mean = _Slopes(*(sum(values) / len(slopes) for values in zip(*slopes, strict=True)))
    exposures = pl.DataFrame({"creditor": ids[pairs.creditor], "debtor": ids[pairs.debtor], "amount": pairs.amount})
    agents = identities(network.agents).with_columns(buffer=network.buffer)
    named = [(pl.lit(name).alias("scenario"), own) for name, own in zip(shocks.names, slopes, strict=True)]
    scenarios = Followed.of(network, shocks.names, paths, applied.direct).scenarios().drop("persistent_from")
    return MarginalResult(
        scenarios=scenarios,
        exposures=pl.concat(exposures.select(name, pl.all(), risk_per_unit=own.per_unit) for name, own in named),
        agents=pl.concat(agents.select(name, pl.all(), risk_per_buffer=own.per_buffer) for name, own in named),
        risk_weights=_risk_weights(network, columns, mean.per_unit),
        cuts=_cuts(network, exposures, parts, mean, cut, matrix, scenarios["systemic_risk"].to_numpy().mean(), workers),
        summary=summary_table(network),
    )


def _slopes(network: Network, parts: tuple[Floats, Floats], path: Path) -> _Slopes:
    pairs, stress, (credit, funding) = network.pairs, path.initial + path.added, parts
    if network.model.cap_vulnerability and len(credit):  # at its cap, a vulnerability no longer moves
        whole = network.matrix_of(pairs, credit, funding)
        credit, funding = credit * (whole[pairs[:2]] < 1), funding * (whole[pairs.debtor, pairs.creditor] < 1)
    value = sensitivities(network.dynamics.split, path.initial, stress, network.weight)
    to_creditor, to_debtor = credit * stress[pairs.debtor], funding * stress[pairs.creditor]
    inflow = np.bincount(pairs.creditor, to_creditor, network.size) + np.bincount(pairs.debtor, to_debtor, network.size)
    lost = network.weight * (path.added > 0) * (value == 0)
    return _Slopes(
        per_unit=(value[pairs.creditor] * to_creditor + value[pairs.debtor] * to_debtor) / pairs.amount,
        per_buffer=0.0
        - np.divide(value * inflow, network.buffer, out=np.zeros(network.size), where=network.buffer > 0),
        past_cap=lost[pairs.creditor] * parts[0] * stress[pairs.debtor]
        + lost[pairs.debtor] * parts[1] * stress[pairs.creditor],
    )


def _risk_weights(network: Network, columns: list[str], per_unit: Floats) -> pl.DataFrame | None:
    """The risk of one more unit lent by banks to each group, pro rata, over that of a unit lent to all the groups."""
    pairs, tables = network.pairs, []
    lent = pairs.amount * network.inside(BANK)[pairs.creditor]
    sums = {
        name: np.bincount(pairs.debtor, values, network.size).astype(float)
        for name, values in (("loans", lent), ("risk", lent * per_unit))
    }
    loans, risk = pl.col("loans"), pl.col("risk")
    for column in columns:
        borrowers = pl.DataFrame({"group": as_text(network.agents[column]), **sums}).drop_nulls().filter(loans > 0)
        groups = borrowers.group_by(pl.lit(column).alias("by"), "group").agg(loans.sum(), risk.sum())
        weight = (risk / loans) / (risk.sum() / loans.sum())
        tables.append(
            groups.select("by", "group", "loans", risk_per_unit=risk / loans, risk_weight=weight).fill_nan(None)
        )
    return pl.concat(tables).sort("by", -pl.col("risk_per_unit"), "group") if tables else None


def _cuts(
    network: Network,
    exposures: pl.DataFrame,
    parts: tuple[Floats, Floats],
    mean: _Slopes,
    cut: float,
    shocks: Sparse,
    risk: float,
    workers: Workers,
) -> pl.DataFrame:
    """Slopes shortlist the exposures, and each is then cut and solved anew. They miss a cut that saves an agent from
    default, so where it is affordable the shortlist is longer and takes in the largest losses of those in default."""
    pairs, expected = network.pairs, cut * mean.per_unit * network.pairs.amount
    wide = len(expected) * shocks.shape[0] <= _WIDER_SEARCH_UP_TO
    tried = _top(expected, 3 * CUTS if wide else CUTS)
    tried = np.union1d(tried, _top(mean.past_cap, 2 * CUTS if wide else CUTS - len(tried)))
    uncapped = network.matrix_of(pairs, *parts) if network.model.cap_vulnerability else network.vulnerability
    shared = (uncapped, network.model.cap_vulnerability, network.dynamics, network.aggregator, Rows.of(shocks))
    changes = [
        (int(pairs.creditor[pair]), int(pairs.debtor[pair]), cut * parts[0][pair], cut * parts[1][pair])
        for pair in tried
    ]
    after = np.array(list(workers.map(_risk_after_cut, shared, changes, "Cuts")), float)
    table = exposures[tried].with_columns(
        creditor_label=network.labels(pairs.creditor[tried]),
        debtor_label=network.labels(pairs.debtor[tried]),
        cut=cut * pairs.amount[tried],
        estimated_fall=expected[tried],
        exact_fall=risk - after,
        risk_after=after,
    )
    return table.sort(-pl.col("exact_fall"), "creditor", "debtor").head(CUTS)


def _top(values: Floats, count: int) -> Ints:
    best = np.argpartition(-values, count)[:count] if count < len(values) else np.arange(len(values))
    return best[values[best] > 0]


def _risk_after_cut(
    shared: tuple[Sparse, bool, Dynamics, Aggregator, Rows], change: tuple[int, int, float, float]
) -> float:
    (matrix, capped, dynamics, aggregator, shocks), (creditor, debtor, credit, funding) = shared, change
    graph = dynamics.split.graph
    hit_by, hits = (rows._replace(values=rows.values.copy()).matrix(graph.size) for rows in (graph.hit_by, graph.hits))
    for hit, source, less in ((creditor, debtor, credit), (debtor, creditor, funding)):
        if less > 0:
            left = matrix[hit, source] - less
            hit_by[hit, source] = hits[source, hit] = (
                min(left, 1.0 if capped else np.inf) if left > 1e-13 * less else 0.0
            )
    split = Split.of(Graph(Rows.without_zeros(hit_by), Rows.without_zeros(hits), graph.layer))
    risks = []
    for scenario in range(scenario_count(shocks)):
        shock = shock_vector(shocks, scenario, graph.size)
        if (shock < 0).any():
            added = follow(dynamics._replace(split=split), shock, aggregator, listing=False).added
        else:
            added = added_stress(split, start := np.minimum(shock + dynamics.common, 1.0), 1 - start)
        risks.append((aggregator.weight * added).sum())
    return float(np.mean(risks))


STUDY = [
    Step(
        needs=(Need.EXPOSURES, Need.LIMIT),
        call=lambda survey: partial(marginal, shock=survey.broad_shock),
        last_date_only=True,
    )
]
