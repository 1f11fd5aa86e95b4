"""Does the original DebtRank understate? (Silva, Tabak and Guerra 2016)"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.graph import Graph
from knockon.engine.core.kernel import Floats, Rows
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.core.spectrum import Spectrum
from knockon.engine.core.split import Split
from knockon.engine.many.ranking import run_scenarios
from knockon.engine.map.rules import Differential, SingleHit
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.shape import centrality
from knockon.files.load import Data
from knockon.models.network import Network
from knockon.results.measures import regression
from knockon.results.measures.averages import averages, for_all_dates, group_columns, identities
from knockon.results.result import Record, Result
from knockon.running.options import RECOVERY_OPTIONS, keys_of
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.support.errors import OptionError
from knockon.support.extras import has_extra
from knockon.support.kinds import Columns, Seed, WholeNumber
from knockon.support.options import (
    BufferKeys,
    CreditKeys,
    DateOptions,
    LayerKeys,
    RunOptions,
    ValueKeys,
    parses_options,
)
from knockon.support.validation import require_count
from knockon.support.wording import Remarks, listed
from knockon.support.workers import Workers, spread
from knockon.system.schema import BANK

RANGES = ((0.05, 0.35), (0.2, 0.5), (0.35, 0.65), (0.5, 0.8), (0.7, 1.0))
_CONTROLS = ((), ("degree",), ("strength",), ("disassortativity",), ("degree", "strength", "disassortativity"))
_VARIABLES = ("gap", "cyclicity", "mean_vulnerability", *_CONTROLS[-1])
_MOST_CYCLE_WORK = 3e11


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CyclesResult(Result):
    command = "cycles"
    network: pl.DataFrame | None = None
    agents: pl.DataFrame | None = None
    groups: pl.DataFrame | None = None
    statistics: pl.DataFrame | None = None
    cross_correlations: pl.DataFrame | None = None
    coefficients: pl.DataFrame | None = None
    tests: pl.DataFrame | None = None
    experiment: pl.DataFrame | None = None


class CyclesOptions(CreditKeys, ValueKeys, BufferKeys, LayerKeys, DateOptions):
    """The two models are fixed."""


@parses_options
def cycles(
    system: Data | None = None,
    *,
    by: Columns | None = None,
    experiment: bool = False,
    full: bool = False,
    networks: WholeNumber | None = None,
    seed: Seed = 0,
    **options: Unpack[CyclesOptions],
) -> CyclesResult:
    """Does the original DebtRank understate?

    Cyclicity, and the gap between the differential and the original DebtRank, on the interbank network.

    Args:
        system: The data, unless you run the experiment.
        by: As for `monitor`.
        experiment: Measure the gap on synthetic random networks of 300 banks instead.
        full: Run the experiment at the paper's size: 25 link probabilities and 200 networks, not 13 and 4.
        networks: The experiment's networks for each probability and range of vulnerability.
        seed: Seeds the experiment's networks.
    """
    if (system is None) != experiment or (not experiment and (full or networks)):
        raise OptionError("Give either DATA, or --experiment with its options --full, --networks and --seed.")
    if system is None:
        return _experiment(25 if full else 13, (200 if full else 4) if networks is None else networks, seed, options)
    with start(system, options, CyclesOptions, {"model": "debtrank"}) as run:
        if run.model.layers is None and (run.agents["layer"] == BANK).any():
            run.model = replace(run.model, layers=BANK)
        columns = group_columns(run.agents, by)
        result = run.over_dates(partial(_cycles_date, columns))
        coefficients, tests = regression.fit_tables(_regress(result.tables["network"], run.remarks), clustered=False)
        result = replace(result, coefficients=coefficients, tests=tests)
        if len(run.dates) > 1:
            variables = result.tables["network"].select(_VARIABLES)
            correlations = regression.cross_correlations(variables, _VARIABLES)
            result = replace(result, statistics=_statistics(variables), cross_correlations=correlations)
        return run.finish(result, by=columns)


def _both_debtranks(dynamics: Dynamics, aggregator: Aggregator, workers: Workers) -> list[Floats]:
    size = len(aggregator.cell)
    each = Rows.of(sparse.eye_array(size, format="csr"))
    rules = SingleHit(), Differential()
    return [run_scenarios(dynamics._replace(rule=rule), each, aggregator, workers).systemic_risk for rule in rules]


def _cycles_date(columns: list[str], network: Network, workers: Workers) -> CyclesResult:
    links, vulnerability = centrality.undirected(network.owed()), network.vulnerability.data
    original, differential = _both_debtranks(network.dynamics, network.aggregator, workers)
    cyclicity = np.full(network.size, np.nan)
    if float(links.nnz) ** 2 <= _MOST_CYCLE_WORK:
        cyclicity = centrality.cyclicity(links, workers)
    else:
        network.remarks.note("The network is too large for cyclicity, which is left blank.")
    gap = np.where(differential - original > 1e-12 * differential, differential - original, 0.0)
    figures = {"cyclicity": cyclicity, "original": original, "differential": differential, "gap": gap}
    agents = identities(network.agents).with_columns(**figures).fill_nan(None)
    assortativity = centrality.assortativity(links)
    whole = agents.select(
        pl.col("cyclicity").mean(),
        pl.lit(vulnerability.mean() if len(vulnerability) else None, pl.Float64).alias("mean_vulnerability"),
        pl.col("original", "differential", "gap").mean(),
        degree=links.nnz / network.size,
        strength=2 * network.claims.amount.sum() / network.size,
        disassortativity=pl.lit(None if assortativity is None else -assortativity, pl.Float64),
    )
    return CyclesResult(network=whole, agents=agents, groups=averages(agents, network.agents, columns))


def _statistics(variables: pl.DataFrame) -> pl.DataFrame:
    value = pl.col("value")
    by_variable = variables.unpivot().group_by("variable", maintain_order=True)
    return for_all_dates(
        by_variable.agg(
            dates=value.count(), mean=value.mean(), deviation=value.std(), least=value.min(), most=value.max()
        )
    )


def _regress(table: pl.DataFrame, remarks: Remarks) -> dict[str, regression.Fit]:
    if table.height < 9:
        remarks.note(
            f"The regressions need at least 9 dates, and there {'is' if table.height == 1 else 'are'} {table.height}."
        )
        return {}
    if not has_extra("econometrics"):
        remarks.warn(regression.NEEDS_EXTRA)
        return {}
    logs = regression.in_logs(table, _VARIABLES, remarks)
    cyclicity, vulnerability = pl.col("cyclicity"), pl.col("mean_vulnerability")
    fits = {}
    for number, controls in enumerate(_CONTROLS, 1):
        terms = {"vulnerability": vulnerability, "vulnerability²": vulnerability**2, "cyclicity": cyclicity}
        terms |= {"cyclicity × vulnerability": cyclicity * vulnerability, **{name: pl.col(name) for name in controls}}
        sample = logs.select("gap", **terms).drop_nulls()
        constant = np.ones((sample.height, 1))
        usable = regression.independent({name: sample[name].to_numpy() for name in terms}, constant)
        if left_out := [name for name in terms if name not in usable]:
            remarks.note(f"Left out of the regressions, for not varying on their own: {listed(left_out)}.")
        try:
            fits[f"Model {number}"] = regression.least_squares(sample["gap"].to_numpy(), usable, constant, reset=True)
        except regression.CannotFitError as reason:
            remarks.warn(f"Regression {number} cannot be run: {reason}.")
    return fits


def _experiment(points: int, networks: int, seed: int, options: CyclesOptions) -> CyclesResult:
    require_count(networks, "--networks", most=100_000)
    if unused := options.keys() - keys_of(RunOptions):
        raise OptionError(f"The experiment makes its own networks. Leave out {listed(sorted(unused))}.")
    draws = [
        (point, float(chance), draw)
        for point, chance in enumerate(np.geomspace(0.002, 0.25, points))
        for draw in range(networks)
    ]
    with spread(options) as workers:
        rows = [
            row
            for part in workers.map(_random_network, (seed, 300, workers.one_thread()), draws, "Networks")
            for row in part
        ]
    measures = ["cyclicity", "original", "differential", "gap"]
    table = (
        pl.DataFrame(rows, ["lowest_vulnerability", "highest_vulnerability", "probability", *measures], orient="row")
        .group_by("lowest_vulnerability", "highest_vulnerability", "probability")
        .agg(pl.len().alias("networks"), pl.col(measures).mean(), pl.col(measures).std().name.suffix("_deviation"))
        .sort("lowest_vulnerability", "probability")
        .pipe(for_all_dates)
    )
    settings = {"experiment": True, "banks": 300, "probabilities": points, "networks": networks}
    return CyclesResult(experiment=table, _record=Record(settings, seed, data_made_by={"synthetic": True}))


def _random_network(shared: tuple[int, int, Workers], draw: tuple[int, float, int]) -> list[tuple[float, ...]]:
    """One directed random graph serves all five ranges, each with vulnerabilities of its own."""
    (seed, banks, workers), (point, chance, number) = shared, draw
    random = np.random.default_rng([seed, point, number])
    links = sparse.csr_array((random.random((banks, banks)) < chance) & ~np.eye(banks, dtype=bool), dtype=np.float64)
    cyclicity, rows = centrality.cyclicity(centrality.undirected(links)).mean(), list[tuple[float, ...]]()
    layer = np.zeros(banks, np.int32)
    aggregator = Aggregator(layer, np.full(banks, 1 / banks), layer, np.ones(banks), np.zeros(banks), 1, 1)
    for low, high in RANGES:
        split = Split.of(
            Graph.of(sparse.csr_array((random.uniform(low, high, links.nnz), links.indices, links.indptr), links.shape))
        )
        dynamics = Dynamics(split, Spectrum(split), Differential(), None, np.zeros(banks))
        original, differential = (risks.mean() for risks in _both_debtranks(dynamics, aggregator, workers))
        rows.append((low, high, chance, cyclicity, original, differential, differential - original))
    return rows


STUDY = [Step(needs=(Need.INTERBANK, Need.BUFFERS), carries={*keys_of(BufferKeys), *RECOVERY_OPTIONS, "value"})]
