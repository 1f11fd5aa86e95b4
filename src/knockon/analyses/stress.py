"""Who is hurt by this shock?"""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import polars as pl

from knockon.files.reading.load import Data
from knockon.models.choices import require_limit
from knockon.models.network import Network
from knockon.models.shocks import Shocks, tell_idle
from knockon.networks.reconstruct import Balance, Method
from knockon.running.chains import chains_table
from knockon.running.paths import expect_stress, follow_all, stress_tables
from knockon.running.picture import draw_later
from knockon.running.result import Result
from knockon.running.run import Options, Run, stack_all, start
from knockon.running.sampling import BandsResult, Sampling, with_bands
from knockon.support.errors import OptionError
from knockon.support.options import Sized, Who
from knockon.support.wording import quoted
from knockon.support.workers import Workers
from knockon.system.selection import idle_whos
from knockon.system.snapshot import nearest_id


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StressResult(Result):
    command = "stress"
    scenarios: pl.DataFrame
    agents: pl.DataFrame
    rounds: pl.DataFrame
    channels: pl.DataFrame
    chains: pl.DataFrame | None = None
    summary: pl.DataFrame


def stress(
    system: Data,
    *,
    default: Who | None = None,
    shock: Sized | None = None,
    asset_shock: Sized | None = None,
    scenarios: Any = None,
    explain: str | None = None,
    samples: int | None = None,
    method: Method | None = None,
    balance: Balance | None = None,
    density: float | None = None,
    seed: int | None = None,
    **options: Unpack[Options],
) -> StressResult | BandsResult:
    """Follow a shock through the network, round by round and to its limit.

    Args:
        system: A System, or a path to load one from.
        default: Who defaults: an id, `column=value`, `all`, or a list of those.
        shock: Shares of the buffer lost, as `"WHO:0.3"`, a list of those, or a dict.
        asset_shock: Shares lost of the assets outside the network, in the same forms.
        scenarios: A file or frame with the columns `scenario`, `who` and `stress`.
        explain: An agent's id. Trace the strongest chains from the shock to it.
        samples: Give error bands over so many networks, reconstructed from the agents' totals.
        method: As for `reconstruct`, like the next three; `fitness` by default.
        balance: What to do if claims and debts differ widely.
        density: For `fitness`, the share of pairs that have a link.
        seed: Seeds the networks.
        **options: The model, its options, and where to run; see docs/python.md.
    """
    sampling = Sampling.of(samples, method=method, balance=balance, density=density, seed=seed)
    with start(system, options) as run:
        shocks = run.shocks(default, shock, asset_shock, scenarios)
        expect_stress(run, len(shocks.names))
        if explain is not None:
            _check_explain(run, explain, sampling)
        own = shocks.describe()
        if sampling is not None:
            count = len(shocks.names) * len(run.dates)
            return with_bands(run, sampling, count, _stress_sample, shocks, analysis="stress", **own)
        parts = run.over_dates(_stress_date, (shocks, explain))
        tell_idle([part.output["idle"] for part in parts], run.dates, run.remarks)
        return StressResult(**stack_all(parts, StressResult), _record=run.record(**own, explain=explain))


def _check_explain(run: Run, id: str, sampling: Sampling | None) -> None:
    require_limit(run.model, "--explain")
    if sampling is not None:
        raise OptionError("--explain traces one network. Leave --samples out.")
    if not (run.agents["id"] == id).any():
        raise OptionError(f"--explain {quoted(id)} is not an agent's id.{nearest_id(id, run.agents['id'])}")


def _stress_date(network: Network, settings: tuple[Shocks, str | None], workers: Workers) -> dict[str, Any]:
    shocks, explain = settings
    matrix, idle = shocks.matrix(network)
    paths = follow_all(network, matrix, workers)
    chains = None if explain is None else chains_table(network, explain, shocks.names, paths)
    idle |= set() if explain is None else idle_whos(network.agents, [f"id={explain}"])
    return {**stress_tables(network, shocks.names, paths), "chains": chains, "idle": idle, "draw": draw_later(network)}


def _stress_sample(network: Network, shocks: Shocks, workers: Workers) -> dict[str, Any]:
    matrix, idle = shocks.matrix(network)
    tables = stress_tables(
        network, shocks.names, follow_all(network, matrix, workers, listing=False), np.arange(network.size)
    )
    return {"scenarios": tables["scenarios"], "agents": tables["agents"].drop("default_round"), "idle": idle}
