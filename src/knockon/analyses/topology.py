"""What shape has the network? (Miranda and Tabak 2013)"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import Floats, Ints
from knockon.engine.shape import centrality
from knockon.files.load import Data
from knockon.models.lending import Lending, id_order
from knockon.results.measures.averages import averages, group_columns, identities
from knockon.results.measures.pictures import MOST_AGENTS, sketch
from knockon.results.result import Picture, Result
from knockon.running.dates import Dated, stack
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.support.errors import DataError
from knockon.support.kinds import Columns
from knockon.support.options import DateOptions, parses_options
from knockon.support.untyped import Sparse
from knockon.support.wording import Remarks
from knockon.support.workers import Workers
from knockon.system.snapshot import Snapshot

INTERBANK, BANK_FIRM = "interbank", "bank-firm"
COMPONENTS = ("core", "peer", "isolated")
_MOST_PROJECTED_BANKS = 3000


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TopologyResult(Result):
    command = "topology"
    agents: pl.DataFrame
    network: pl.DataFrame
    degrees: pl.DataFrame
    projection: pl.DataFrame | None = None
    groups: pl.DataFrame | None = None


class _Measured(NamedTuple):
    agents: pl.DataFrame
    network: pl.DataFrame
    picture: Picture


@parses_options
def topology(system: Data, *, by: Columns | None = None, **options: Unpack[DateOptions]) -> TopologyResult:
    """What shape has the network?

    Degrees, centralities, clustering, dominance and the core, of the interbank and the bank-firm network.

    Args:
        by: As for `monitor`.
    """
    with start(system, options, DateOptions) as run:
        columns = group_columns(run.agents, by)
        run.expect("Measuring the network", {"agents": (run.agents.height, 18)}, "Take one --date at a time.")
        parts = run.at_each_snapshot(partial(_topology_date, columns), run.snapshots)
        if all(part.output is None for part in parts):
            raise DataError(
                "No bank lends to a bank or a firm, so there is no network. Add exposures, or use reconstruct."
            )
        return run.finish(stack(parts), by=columns)


def _topology_date(columns: list[str], snapshot: Snapshot, workers: Workers) -> Dated[TopologyResult | None]:
    lending, remarks, found = Lending.of(snapshot), Remarks(), []
    if lending.interbank.nnz:
        found.append(_measure(snapshot, INTERBANK, lending.banks, lending.interbank, None, remarks))
    if lending.loans.nnz:
        banks, firms = lending.loans.shape
        lent = sparse.block_array([[None, lending.loans], [sparse.csr_array((firms, banks)), None]], format="csr")
        found.append(
            _measure(snapshot, BANK_FIRM, np.concatenate([lending.banks, lending.firms]), lent, lending.loans, remarks)
        )
    if not found:
        return Dated(snapshot.date, None, Remarks(["No bank lends to a bank or a firm."]))
    agents = pl.concat(part.agents for part in found)
    counts = agents.group_by("network", "layer", "degree").agg(agents=pl.len()).sort("network", "layer", "degree")
    at_least = pl.col("agents").cum_sum(reverse=True) / pl.col("agents").sum()
    output = TopologyResult(
        agents=agents,
        network=pl.concat(part.network for part in found),
        degrees=counts.with_columns(share_at_least=at_least.over("network", "layer")),
        projection=_projection(snapshot, lending, remarks),
        groups=averages(agents, snapshot.agents, columns, ["network"]),
        _picture=found[0].picture,
    )
    return Dated(snapshot.date, output, remarks)


def _measure(
    snapshot: Snapshot, name: str, rows: Ints, lent: Sparse, loans: Sparse | None, remarks: Remarks
) -> _Measured:
    """`loans` is given for the two-mode network, whose paths have no direction."""
    size, links = len(rows), centrality.undirected(lent)
    degree, shell = centrality.degrees(links), centrality.shells(links)
    component = centrality.core_and_peers(lent if loans is None else links, shell, id_order(snapshot.agents, rows))
    if loans is None:
        partners, most_between = np.full(size, size - 1), np.full(size, (size - 1) * (size - 2))
    else:
        modes = loans.shape
        partners = np.repeat(modes[::-1], modes)
        most_between = np.repeat([centrality.most_two_mode_betweenness(*pair) for pair in (modes, modes[::-1])], modes)
    between = centrality.betweenness(lent if loans is None else links, directed=loans is None)

    def or_skipped(measure: str, values: Floats | None) -> Floats:
        if values is None:
            remarks.note(f"The {name} network is too large for {measure}, which is left blank.")
        return np.full(size, np.nan) if values is None else values

    figures = {
        "in_degree": np.bincount(lent.indices, minlength=size),
        "out_degree": centrality.degrees(lent).astype(np.int64),
        "degree": degree.astype(np.int64),
        "in_strength": lent.sum(axis=0),
        "out_strength": lent.sum(axis=1),
        "degree_centrality": degree / partners,
        "betweenness": or_skipped("betweenness", between) / np.maximum(most_between, 1),
        "eigenvector": or_skipped("eigenvector", centrality.eigenvector(links)),
        "clustering": or_skipped(
            "clustering", centrality.clustering(links) if loans is None else centrality.two_mode_clustering(loans)
        ),
        "lender_dominance": centrality.dominance(lent),
        "borrower_dominance": centrality.dominance(lent.T),
        "shell": shell,
        "component": pl.Series(COMPONENTS).gather(component),
    }
    agents = identities(snapshot.agents)[rows].select(pl.lit(name).alias("network"), pl.all(), **figures).fill_nan(None)
    whole = agents.select(
        pl.col("network").first(),
        agents=pl.len(),
        links=lent.nnz,
        density=lent.nnz / (size * (size - 1) if loans is None else np.prod(loans.shape)),
        mean_degree=pl.col("degree").mean(),
        mean_strength=(pl.col("in_strength") + pl.col("out_strength")).mean(),
        clustering=pl.col("clustering").mean(),
        assortativity=pl.lit(centrality.assortativity(links), pl.Float64),
        highest_shell=pl.col("shell").max(),
        **{part: (pl.col("component") == part).sum() for part in COMPONENTS},
    )
    strength = lent.sum(axis=0) + lent.sum(axis=1)
    shown = np.sort(np.argsort(-strength, kind="stable")[: MOST_AGENTS + 40])
    picture = sketch(agents, shown, lent[shown][:, shown] / np.quantile(lent.data, 0.98), strength, snapshot.date)
    picture |= {
        "part": agents["component"][shown].to_list(),
        "parts": list(COMPONENTS),
        "sized_by": "lending plus borrowing",
        "of_what": name,
    }
    return _Measured(agents, whole, picture)


def _projection(snapshot: Snapshot, lending: Lending, remarks: Remarks) -> pl.DataFrame | None:
    """Pairs of banks that lend to the same firms."""
    if lending.loans.nnz == 0:
        return None
    if len(lending.banks) > _MOST_PROJECTED_BANKS:
        remarks.note("There are too many banks to list the projection onto them.")
        return None
    lends = sparse.csr_array(lending.loans > 0, dtype=np.int64)
    shared, ids = (lends @ lends.T).tocoo(), snapshot.agents["id"][lending.banks]
    pairs = pl.DataFrame({"bank": ids[shared.row], "other_bank": ids[shared.col], "shared_firms": shared.data})
    return pairs.filter(pl.col("bank") < pl.col("other_bank")).sort(-pl.col("shared_firms"), "bank", "other_bank")


STUDY = [Step(effort=3, needs=(Need.EXPOSURES, Need.BANKS))]
