"""Why has the harm of a shock changed since the last date?"""

import datetime as dt
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from knockon.engine.core.graph import places
from knockon.engine.core.kernel import TIE, Floats, Ints
from knockon.files.load import Data
from knockon.models.balances import column_values
from knockon.models.baseline import after_baseline
from knockon.models.building import build_network
from knockon.models.choices import kind_of
from knockon.models.network import Network
from knockon.models.rules import CLEARING
from knockon.models.shocks import Shocks
from knockon.results.result import Result
from knockon.running.brief_scenario import CHANGES
from knockon.running.dates import Dated, stack
from knockon.running.given_shocks import shocks_of
from knockon.running.options import LoopOptions
from knockon.running.run import Run, start
from knockon.running.steps import Need, Step, Survey
from knockon.scenarios.in_full import follow_shocks, gross_losses
from knockon.scenarios.years import Timeline
from knockon.support.errors import DataError, OptionError
from knockon.support.options import parses_options
from knockon.support.wording import Remarks, listed, quoted
from knockon.support.workers import Workers
from knockon.system.schema import TABLES
from knockon.system.selection import matches
from knockon.system.snapshot import Positions, Snapshot, position_key

PARTS = ("exposures", "buffers", "entries_and_exits")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ChangesResult(Result):
    command = "changes"
    changes: pl.DataFrame
    turnover: pl.DataFrame


class _Side(NamedTuple):
    """One of the two dates, and its rows for some agents that are there at both, in one order."""

    snapshot: Snapshot
    staying: Ints


@parses_options
def changes(
    system: Data,
    **options: Unpack[LoopOptions],
) -> ChangesResult:
    """Why has the harm of a shock changed since the last date?

    Splits the change into what comes from exposures, from buffers, and from entries and exits. The parts add up.
    A table with years is followed to its last, as in `project`.
    """
    with start(system, options, LoopOptions) as run:
        run.check_model()
        run.snapshots = _with_one_before(run)
        shocks, parts = shocks_of(run, options, first_is_past=True, over_years=True), []
        run.expect("Splitting the changes", {}, "Choose fewer layers with --layers.")
        networks = (run.network(snapshot) for snapshot in run.workers.track(run.snapshots, "Dates"))
        for earlier, later in pairwise(networks):
            parts.append(Dated(later.date, _split(earlier, later, shocks, run.workers), later.remarks))
            run.columns = later.columns
        run.remarks.add_dated([(part.date, part.remarks) for part in parts])
        run.snapshots = run.snapshots[1:]
        return run.finish(stack(parts), **shocks.describe())


def _with_one_before(run: Run) -> list[Snapshot]:
    """A single date is compared with the one before it in the data."""
    if len(run.snapshots) > 1:
        return run.snapshots
    if (previous := run.contents.before(run.snapshots[0])) is None:
        raise OptionError("changes compares a date with an earlier one, and the data has none. Add a column date.")
    return [previous, *run.snapshots]


def _split(earlier: Network, later: Network, shocks: Shocks, workers: Workers) -> ChangesResult:
    known = [_told_apart(network, shocks) for network in (earlier, later)]
    staying = known[0].join(known[1], on=["id", "layer", "chosen"], suffix="_later").sort("row")
    alike = staying.filter(pl.col("has_buffer") == pl.col("has_buffer_later"))

    def harm(network: Network) -> Floats:
        """A table of scenarios may have dates. The later one's shock holds throughout."""
        return _harm(replace(network, snapshot=replace(network.snapshot, date=later.date)), shocks, workers)

    before, after = harm(earlier), harm(later)
    later.remarks.add(Remarks([f"{quoted(who)} matches nobody." for who in sorted(later.unmatched)]))

    def mixed(among: pl.DataFrame, sheets_at: int, claims_at: int) -> Floats:
        """Each is 0 for the earlier date, or 1 for the later."""
        if sheets_at == claims_at and among.height == known[sheets_at].height:
            return (before, after)[sheets_at]
        if not among[("has_buffer", "has_buffer_later")[sheets_at]].any():
            return np.zeros_like(after)
        sides = _Side(earlier.snapshot, among["row"].to_numpy()), _Side(later.snapshot, among["row_later"].to_numpy())
        sheets, claims = sides[sheets_at], sides[claims_at]
        try:
            network = build_network(_mixture(sheets, claims), later.model, later.layers)
            return harm(after_baseline(_adding_up(network, shocks, later.remarks)))
        except DataError as error:
            raise DataError(
                f"The change cannot be split, since the exposures of {claims.snapshot.date} do not fit the balance "
                f"sheets of {sheets.snapshot.date} under this model. {error}"
            ) from error

    start, end = mixed(alike, 0, 0), mixed(alike, 1, 1)
    # Either could be changed first. The mean of the two orders favours neither.
    exposures = ((mixed(alike, 0, 1) - start) + (end - mixed(alike, 1, 0))) / 2
    # To lose one's buffer, or to get it back, is a change of buffer, and no exit or entry.
    of_staying = end - start if alike.height == staying.height else mixed(staying, 1, 1) - mixed(staying, 0, 0)
    parts = (exposures, of_staying - exposures, (after - before) - of_staying)
    figures = {"before": before, **dict(zip(PARTS, parts, strict=True)), "after": after}
    figures["left_out"] = of_staying - (end - start)
    measures = [*(("gross_loss", layer) for layer in later.layers), ("systemic_risk", None)]
    rows = [(earlier.date, name, *measure) for name in shocks.names for measure in measures]
    texts = dict.fromkeys(("scenario", "measure", "layer"), pl.String)
    table = pl.DataFrame(rows, {"since": pl.Date, **texts}, orient="row")
    if np.isnan(before + after + exposures).any():
        later.remarks.warn(f"Gains grow without limit in some of {listed(shocks.names, most=4)}, which leaves blanks.")
    return ChangesResult(
        changes=table.with_columns(pl.Series(name, each.ravel(), nan_to_null=True) for name, each in figures.items()),
        turnover=_turnover(earlier.date, later.layers, known, staying),
    )


def _told_apart(network: Network, shocks: Shocks) -> pl.DataFrame:
    """A firm that moves into a shocked sector enters, as one that is new does. Its move is no change of buffer."""
    agents, rows, has_buffer = network.agents, network.rows, np.ones(network.snapshot.agents.height, np.bool_)
    if network.unbuffered is not None:
        rows, has_buffer[network.unbuffered.rows] = np.union1d(rows, network.unbuffered.rows), False
        agents = network.snapshot.agents[rows]
    chosen = [matches(agents, who).alias(str(place)) for place, who in enumerate(shocks.groups)]
    marks = pl.concat_str([pl.lit(""), *(pl.lit(each).cast(pl.Int8) for each in chosen)])
    return agents.select("id", "layer", chosen=marks, row=rows, has_buffer=has_buffer[rows])


def _mixture(sheets: _Side, claims: _Side) -> Snapshot:
    """The agents who stay, with their balance sheets from one date, and all other tables from the other."""
    agents, source = sheets.snapshot.tables["agents"], claims.snapshot
    tables = {**source.tables, "agents": agents.with_frame(agents.frame[sheets.staying])}
    positions: dict[str, Positions] = {}
    place, relationship = places(claims.staying, source.agents.height), source.relationship
    for name in source.tables.keys() - {"agents"}:
        keys = [position_key(name, column) for column in TABLES[name].ids]
        if keys:
            kept = np.all([place[source.positions[key]] >= 0 for key in keys], axis=0)
            tables[name] = tables[name].with_frame(tables[name].frame.filter(kept))
            positions |= {key: place[source.positions[key][kept]].astype(np.int32) for key in keys}
            if name == "exposures" and relationship is not None:
                relationship = relationship[kept]
    return Snapshot(sheets.snapshot.date, tables, positions, relationship)


def _adding_up(network: Network, shocks: Shocks, remarks: Remarks) -> Network:
    """Where the model reads whole balance sheets, one that is too small for the other date's exposures grows to fit."""
    claims, clears = network.claims, kind_of(network.model).rule is CLEARING
    if not clears and all(each.option != "asset_shock" for each in shocks.flags):
        return network
    least = np.bincount(claims.creditor, claims.amount, network.size).astype(float)
    if clears:
        least = np.maximum(least, np.bincount(claims.debtor, claims.amount, network.size) + network.buffer)
    assets = column_values(network.table, "total_assets")
    if not (least > assets * (1 + TIE)).any():
        return network
    remarks.note(
        "Some balance sheets are too small for the other date's exposures. To split the change, their total_assets "
        "are raised until they add up, with the same buffers. The figures before and after are not affected."
    )
    raised = pl.Series("total_assets", np.maximum(assets, least), nan_to_null=True)
    return replace(network, table=network.table.with_frame(network.agents.with_columns(raised)))


def _harm(network: Network, shocks: Shocks, workers: Workers) -> Floats:
    """Scenarios × each layer's gross loss, and then the systemic risk."""
    if shocks.horizon is None:
        paths = follow_shocks(shocks, network, workers, listing=False).paths
    else:
        timeline, network = Timeline.of(shocks, network), shocks.priced(network)
        paths = [deque(timeline.follow(name, network, workers), 1)[0].path for name in shocks.names]
    return np.array(
        [
            [*np.bincount(network.layer, gross, len(network.layers)), network.weight @ path.added]
            for path, gross in zip(paths, gross_losses(network, paths), strict=True)
        ]
    )


def _turnover(
    since: dt.date | None, layers: Sequence[str], known: list[pl.DataFrame], staying: pl.DataFrame
) -> pl.DataFrame:
    rows = []
    for layer in layers:
        had, has = staying.filter(layer=layer).select("has_buffer", "has_buffer_later")
        exits, entries = (int((agents["layer"] == layer).sum()) - len(had) for agents in known)
        counts = {"lost_buffer": int((had & ~has).sum()), "regained_buffer": int((has & ~had).sum())}
        rows.append({"since": since, "layer": layer, "staying": len(had), "entries": entries, "exits": exits, **counts})
    return pl.DataFrame(rows)


def _of_hardest_default(survey: Survey) -> Callable[..., Result]:
    return partial(changes, default=survey.hardest_default)


STUDY = [
    Step(effort=3, needs=(Need.EXPOSURES, Need.HISTORY), call=_of_hardest_default, last_dates=2),
    Step(
        name=CHANGES,
        only_if=lambda survey: survey.brief.was_followed and survey.meets(Need.HISTORY),
        call=lambda survey: partial(changes, _shocks=survey.brief.followed),
        last_dates=2,
        for_the_brief=True,
    ),
]
