"""Error bands: `stress` and `rank` over many reconstructed networks."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.models.building import ready_network
from knockon.models.choices import needs_history
from knockon.models.liquidity import with_history
from knockon.models.model import Model
from knockon.models.network import Network
from knockon.networks.reconstruct import DENSITY, SEED, Estimator, Recipe
from knockon.results.measures.before_any_shock import start_of
from knockon.results.measures.ratios import later_columns_last
from knockon.results.measures.summaries import money_last
from knockon.results.result import Result
from knockon.running.dates import Dated, stack
from knockon.running.run import Run
from knockon.support.errors import OptionError
from knockon.support.kinds import Balance, Method
from knockon.support.validation import flag, require_count
from knockon.support.wording import Remarks
from knockon.support.workers import Workers
from knockon.system.snapshot import Snapshot

TAIL = 0.05


class Coverage(NamedTuple):
    """How often the 5–95% band held the true risk of a known network, in `python -m benchmarks bands`."""

    sparse: float  # synthetic
    dense: float  # real, under the original DebtRank


COVERAGE = {"fitness": Coverage(0.77, 0.86), "min-density": Coverage(0.90, 0.22)}


class Sample(NamedTuple):
    """What an analysis finds on one network."""

    scenarios: pl.DataFrame
    agents: pl.DataFrame | None  # with `defaulted`, and any figures


Analysis = Callable[[Network, Workers], Sample]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BandsResult(Result):
    command = "bands"
    scenarios: pl.DataFrame
    agents: pl.DataFrame | None = None
    samples: pl.DataFrame
    networks: pl.DataFrame


class Sampling(NamedTuple):
    samples: int
    recipe: Recipe

    @staticmethod
    def of(
        samples: int | None, method: Method | None, balance: Balance | None, density: float | None, seed: int | None
    ) -> "Sampling | None":
        recipe = {"method": method, "balance": balance, "density": density, "seed": seed}
        if samples is None:
            if given := [name for name, value in recipe.items() if value is not None]:
                raise OptionError(f"{flag(given[0])} is for reconstructed networks. Add --samples N, or leave it out.")
            return None
        require_count(samples, "--samples", 2)
        if method == "max-entropy":
            raise OptionError(
                "--method max-entropy gives the same network every time. Sample with fitness or min-density."
            )
        density = DENSITY if density is None else density
        return Sampling(samples, Recipe(method or "fitness", balance, density, SEED if seed is None else seed))


class _Job(NamedTuple):
    sampling: Sampling
    analyse: Analysis
    model: Model
    layers: Sequence[str]


def with_bands(run: Run, sampling: Sampling, scenarios: int, analyse: Analysis, /, **own: object) -> BandsResult:
    rows = scenarios * sampling.samples
    run.expect(f"{sampling.samples:,} samples", {"samples": (rows, 17)}, "Use fewer --samples, or take one --date.")
    run.check_model()
    if needs_history(run.model) and len(run.contents.dates) > 1:
        run.remarks.note("Each date's networks are drawn on their own, so lending history is that date's alone.")
    run.workers.advise("take fewer --samples")
    parts = run.at_each_snapshot(partial(_bands_at, _Job(sampling, analyse, run.model, run.layers)), run.snapshots)
    run.remarks.warn(
        "The networks are estimates from totals. The bands show what the method leaves open, not all that is unknown."
    )
    recipe = asdict(sampling.recipe)
    run.seed = recipe.pop("seed")
    return run.finish(stack(parts), samples=sampling.samples, **recipe, **own)


def _bands_at(job: _Job, snapshot: Snapshot, workers: Workers) -> Dated[BandsResult]:
    remarks, count = Remarks(), job.sampling.samples
    shared = (Estimator.of(snapshot, job.sampling.recipe, remarks), job, workers.one_thread())
    scenarios, networks, agents, said = [], [], None, Counter[str]()
    for drawn in workers.map(_sample, shared, range(count), "Samples"):
        sample, network = drawn.output
        scenarios.append(sample.scenarios)
        networks.append(network)
        agents = _add(agents, sample.agents)
        remarks.add(Remarks(notes=drawn.remarks.notes))
        said.update(drawn.remarks.warnings)
    for warning, times in list(said.items())[:20]:
        remarks.warn(warning if times == count else f"In {times:,} of {count:,} samples: {warning}")
    samples = pl.concat(scenarios, how="diagonal_relaxed")
    if agents is not None:
        agents = agents.with_columns(pl.col(pl.Float64) / count).rename({"defaulted": "default_chance"})
        agents = later_columns_last(agents.sort("scenario", -pl.col("default_chance"), "id"))
    output = BandsResult(scenarios=_bands(samples), agents=agents, samples=samples, networks=pl.DataFrame(networks))
    return Dated(snapshot.date, output, remarks, drawn.columns, drawn.unmatched, drawn.rows, drawn.start)


class _NetworkRow(NamedTuple):
    sample: int
    exposures: int
    spectral_radius: float
    stable: bool


def _sample(shared: tuple[Estimator, _Job, Workers], number: int) -> Dated[tuple[Sample, _NetworkRow]]:
    estimator, job, workers = shared
    snapshot = estimator.draw(number, remarks := Remarks(), draws_amounts=True)
    if needs_history(job.model):
        snapshot = with_history(snapshot, [snapshot])
    network = ready_network(snapshot, job.model, job.layers)
    scenarios, agents = job.analyse(network, workers)
    sample = Sample(scenarios.select(pl.lit(number + 1).alias("sample"), pl.exclude("persistent_from")), agents)
    spectrum = network.dynamics.spectrum
    row = _NetworkRow(number + 1, network.count_pairs(), spectrum.radius, spectrum.stable)
    remarks.add(network.remarks)
    start = start_of(network, is_estimated=True) if number == job.sampling.samples - 1 else None
    return Dated(snapshot.date, (sample, row), remarks, network.columns, network.unmatched, network.rows, start)


def _add(total: pl.DataFrame | None, more: pl.DataFrame | None) -> pl.DataFrame | None:
    """A running sum in the order of the samples, so that neither memory nor rounding depends on the workers."""
    if more is None:
        return None
    more = more.with_columns(pl.col("defaulted").cast(pl.Float64))
    both = more if total is None else pl.concat([total, more], how="diagonal")
    figures = pl.col(pl.Float64)
    return both.group_by(pl.exclude(pl.Float64), maintain_order=True).agg(
        pl.when(~figures.has_nulls()).then(figures.sum())
    )


def _bands(samples: pl.DataFrame) -> pl.DataFrame:
    """Figures are means. The rest describes the spread of systemic risk."""
    risk = pl.col("systemic_risk")
    worst = int(np.ceil(TAIL * samples["sample"].n_unique() - 1e-9))
    keys = [name for name in ("scenario", "name") if name in samples.columns]
    statuses = pl.col("status")
    return (
        samples.group_by(keys, maintain_order=True)
        .agg(
            pl.exclude("sample", "status", *keys).mean(),
            status=pl.when((statuses == "converged").all())
            .then(statuses.first())
            .otherwise(statuses.filter(statuses != "converged").min()),
            deviation=risk.std(),
            **{f"q{round(100 * level):02}": risk.quantile(level, "linear") for level in (TAIL, 0.5, 1 - TAIL)},
            expected_shortfall=risk.top_k(worst).mean(),
            cascade_chance=(pl.col("defaults") > 0).mean(),
        )
        .sort(-risk, "scenario", nulls_last=True)
        .pipe(money_last)
    )
