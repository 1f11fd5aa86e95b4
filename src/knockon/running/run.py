"""What all analyses share: looping over dates, and recording how a result was made."""

import datetime as dt
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar, cast

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Ints
from knockon.files.load import Data, for_analysis
from knockon.files.settings.sources import not_read
from knockon.files.shock_tables import Given
from knockon.models.amendments import Amendments
from knockon.models.buffers import check_failure_points
from knockon.models.building import build_network, ready_network
from knockon.models.choices import named_layers, needs_history, refuse_unused
from knockon.models.liquidity import with_history
from knockon.models.model import Model
from knockon.models.named_amounts import named_units
from knockon.models.network import ColumnsUsed, Network, ordered_layers
from knockon.models.optional_columns import checked_unit, tell_other_unit
from knockon.models.portfolios import assets_in, impact_of
from knockon.models.recovery import point_to_columns
from knockon.models.shocks import Shocks
from knockon.models.supply_chain import require_supplies
from knockon.models.who_and_size import Shock
from knockon.results.measures.before_any_shock import start_of
from knockon.results.result import Population, Record, Result, Start, Subjects, Tables
from knockon.running.dates import Dated, stack, tell_unmatched
from knockon.running.network_cache import NetworkCache
from knockon.running.options import (
    MODEL_OPTIONS,
    SWITCHES,
    Options,
    keys_of,
    only_taking,
    refuse_others,
    refuse_switch,
    resolve_model,
)
from knockon.support.errors import DataError, OptionError, amending_errors
from knockon.support.kinds import Amounts, Pairs
from knockon.support.memory import require_memory
from knockon.support.options import DateOptions
from knockon.support.validation import flag
from knockon.support.wording import Remarks, counted, did_you_mean, listed, quoted
from knockon.support.workers import Workers, spread
from knockon.system.contents import Contents, Input, stated_amounts
from knockon.system.snapshot import Snapshot
from knockon.system.system import contents_of

_Output = TypeVar("_Output")
_Tables = TypeVar("_Tables", bound=Tables)
_Result = TypeVar("_Result", bound=Result)
_Builder = Callable[[Snapshot, Model, Sequence[str]], Network]

# Above this size a date has enough scenarios to keep all threads busy, and two dates at once would double memory.
_SMALL_DATE = 50_000
_BYTES_PER_AGENT, _BYTES_PER_EXPOSURE = 160, 100
_BYTES_PER_CELL = 16
_MOST_LAYERS = 100


@dataclass
class Run:
    contents: Contents
    model: Model
    snapshots: list[Snapshot]
    workers: Workers
    remarks: Remarks
    takes: frozenset[str]  # the options that play a part
    check_length: Callable[[str, int], None] | None
    inputs: list[Input]
    unit: str | None
    cache: NetworkCache | None
    columns: dict[str, ColumnsUsed] = field(default_factory=dict)
    seed: int | None = None
    populations: list[Population] = field(default_factory=list)  # for anonymising
    starts: dict[dt.date | None, Start] = field(default_factory=dict)  # of the first network at each date
    capital: Sequence[Shock] = ()  # that is added
    given: list[Given] = field(default_factory=list)  # the files that options name
    shocks: Shocks | None = None  # that a study has chosen

    @property
    def dates(self) -> list[dt.date | None]:
        return [snapshot.date for snapshot in self.snapshots]

    @cached_property
    def agents(self) -> pl.DataFrame:
        """The agents at all the dates in use."""
        return pl.concat([snapshot.agents for snapshot in self.snapshots], rechunk=False)

    @cached_property
    def _present(self) -> list[str]:
        return ordered_layers(self.contents.agents["layer"].unique().to_list())

    @cached_property
    def layers(self) -> list[str]:
        present = self._present
        if len(present) > _MOST_LAYERS:
            raise OptionError(
                f"The agents have {len(present):,} layers. Use layer for kinds of agent, such as bank and firm."
            )
        for option, layer in named_layers(self.model):
            if layer not in present:
                hint = did_you_mean(layer, present) or f" The layers are {listed(present)}."
                raise OptionError(f"{option}: there is no layer {quoted(layer)}.{hint}")
        return [layer for layer in present if layer in (self.model.layers or present)]

    def keep_dates(self, snapshots: list[Snapshot]) -> None:
        self.snapshots = snapshots
        vars(self).pop("agents", None)

    def under(self, model: Model) -> "Run":
        other = replace(self, model=model)
        vars(other)["_present"] = self._present
        return other

    def expect(self, job: str, tables: Mapping[str, tuple[int, int]], remedy: str, sums: int = 0) -> None:
        """Refuse now a job that could not be held or written. `tables` gives each one's rows and columns."""
        if self.check_length is not None:
            for name, (rows, _) in tables.items():
                self.check_length(name, rows)
        agents, exposures = _largest(self.snapshots)
        working = working_memory(self.snapshots) + 16 * sums * agents
        cells = sum(rows * columns for rows, columns in tables.values())
        size = f"{counted(agents, 'agent')} and {counted(exposures, 'exposure')}"
        require_memory(working + _BYTES_PER_CELL * cells, f"{job}, on {size},", remedy)

    def amend(self, add_capital: Amounts | None, exposure: Pairs | None) -> Amendments:
        """The exposures are changed now. Capital is added to each network, once that has its buffers."""
        amendments = Amendments.parse(add_capital, exposure, self.agents)
        self.snapshots = [amendments.with_claims(snapshot, self.remarks) for snapshot in self.snapshots]
        amended = {snapshot.date: snapshot for snapshot in self.snapshots}
        history = [amended.get(snapshot.date, snapshot) for snapshot in self.contents.snapshots]
        self.contents, self.capital = replace(self.contents, snapshots=history), amendments.capital
        return amendments

    def also_read(self, file: Given) -> None:
        """A file that an option names may be one that the data folder was said to leave unread."""
        told = not_read(self._unread())
        self.inputs += [each for each in file.inputs if each not in self.inputs]
        self.given.append(file)
        for messages in (self.remarks.notes, self.remarks.warnings):
            if told in messages:
                at = messages.index(told)
                messages[at : at + 1] = [not_read(self._unread())] if self._unread() else []

    def with_entry(self, message: str) -> str:
        """For a remedy that is a setting, how its file's entry would start."""
        for amend in (*(file.with_entry for file in self.given), self.contents.history.with_entry):
            message = amend(message)
        return message

    def _unread(self) -> list[str]:
        return [name for name in self.contents.history.unread if all(name != each["name"] for each in self.inputs)]

    def network(self, snapshot: Snapshot) -> Network:
        network = ready_network(self._with_history(snapshot), self.model, self.layers, self.capital)
        self._took_part(snapshot, network.rows, start_of(network))
        self.columns = network.columns
        return network

    def over_dates(self, analyse: Callable[[Network, Workers], _Tables]) -> _Tables:
        """The tables of every date, stacked. `analyse` may go to a cluster, so bind its settings with `partial`."""
        return stack(self.at_each_date(analyse))

    def at_each_date(self, analyse: Callable[[Network, Workers], _Output]) -> list[Dated[_Output]]:
        self.check_model()
        snapshots = [self._with_history(snapshot) for snapshot in self.snapshots]
        build: _Builder = partial(ready_network, capital=self.capital)
        if "recovery" not in self.takes:  # so nothing spreads, and there is no baseline
            build = build_network
        elif self.cache is not None and len(snapshots) == 1 and not self.capital:  # several may go to a cluster
            build = self.cache.network
        return self.at_each_snapshot(partial(_on_network, build, analyse, self.model, self.layers), snapshots)

    def check_model(self) -> None:
        refuse_unused(self.model)
        for snapshot in self.snapshots:
            check_failure_points(snapshot.tables["agents"], self.layers, self.model)
        if self.model.fire_sales:
            self.contents.require("--fire-sales", "holdings", "assets")
        if self.model.halt_defaulted:
            require_supplies(self.contents, "--halt-defaulted")

    def at_each_snapshot(
        self, analyse: Callable[[Snapshot, Workers], Dated[_Output]], snapshots: Sequence[Snapshot]
    ) -> list[Dated[_Output]]:
        """Small dates are spread whole, and large ones in blocks of their own work."""
        workers, cluster = self.workers, self.workers.cluster
        small = all(snapshot.agents.height + snapshot.exposures.height < _SMALL_DATE for snapshot in snapshots)
        if len(snapshots) > 1 and (small or (cluster is not None and len(snapshots) >= cluster.threads)):
            parts = list(workers.map(_at_date, (analyse, workers.one_thread()), snapshots, "Dates"))
        else:
            parts = [_at_date((analyse, workers), snapshot) for snapshot in workers.track(snapshots, "Dates")]
        self.remarks.add_dated([(part.date, part.remarks) for part in parts])
        tell_unmatched(parts, self.remarks)
        self.columns = parts[-1].columns
        for snapshot, part in zip(snapshots, parts, strict=True):
            self._took_part(snapshot, part.rows, part.start)
        return parts

    def _took_part(self, snapshot: Snapshot, rows: Ints | None, start: Start | None) -> None:
        if start is not None:
            self.starts.setdefault(snapshot.date, start)
        is_everybody = rows is None or np.array_equal(rows, np.arange(snapshot.agents.height))
        self.populations.append(Population(snapshot.date, snapshot.agents, None if is_everybody else rows))

    def _with_history(self, snapshot: Snapshot) -> Snapshot:
        return with_history(snapshot, self.contents.snapshots) if needs_history(self.model) else snapshot

    def finish(self, result: _Result, /, **own: object) -> _Result:
        """The result with its record. `own` are the analysis's options, as resolved."""
        said = self.contents.history.remarks
        self.remarks.reword(self.with_entry)
        remarks = frozenset([*said.warnings, *said.notes, not_read(self._unread())])
        populations = self.populations or [Population(each.date, each.agents) for each in self.snapshots]
        subjects = Subjects(self.contents.agents, remarks, populations)
        starts = [Dated(date, self.starts[date], Remarks()) for date in self.dates if date in self.starts]
        start = stack(starts) if starts else Start()
        return replace(
            result, no_buffer=start.no_buffer, baseline=start.baseline, _record=self.record(own), _subjects=subjects
        )

    def record(self, own: Mapping[str, object]) -> Record:
        history, model = self.contents.history, asdict(self.model)
        options = {
            **own,
            "model": model.pop("name"),
            **model,
            "layers": self.layers,
            "impact": impact_of(assets_in(self.snapshots[-1]), self.model) if self.model.fire_sales else None,
            "buffer": {layer: used.buffer for layer, used in self.columns.items()},
            "fail_at": next((used.fail_at for used in self.columns.values() if used.fail_at is not None), None),
            "value": {layer: used.value for layer, used in self.columns.items()},
            "unit": self.unit,
            "date": [str(date) for date in self.dates if date],
            "threads": self.workers.threads,
            "scheduler": self.workers.cluster is not None,  # its address would name a host
        }
        return Record(
            options={name: value for name, value in options.items() if name not in MODEL_OPTIONS - self.takes},
            seed=self.seed,
            inputs=self.inputs,
            preparation=list(history.steps),
            data_made_by=history.made_by,
            warnings=self.remarks.warnings,
            notes=self.remarks.notes,
            doubts=self.remarks.doubts,
            queries=[
                *history.queries,
                *(run for file in self.given for run in file.queries if run not in history.queries),
            ],
        )


def working_memory(snapshots: Sequence[Snapshot]) -> int:
    """Bytes to build and solve the network of one of these dates."""
    agents, exposures = _largest(snapshots)
    return _BYTES_PER_AGENT * agents + _BYTES_PER_EXPOSURE * exposures


def _largest(snapshots: Sequence[Snapshot]) -> tuple[int, int]:
    return max(each.agents.height for each in snapshots), max(each.exposures.height for each in snapshots)


def _at_date(
    shared: tuple[Callable[[Snapshot, Workers], Dated[_Output]], Workers], snapshot: Snapshot
) -> Dated[_Output]:
    analyse, workers = shared
    try:
        return analyse(snapshot, workers)
    except DataError as error:  # the other dates may be fine, so the user must know which to mend
        if snapshot.date is None or str(snapshot.date) in str(error):
            raise
        raise DataError(f"At {snapshot.date}: {error}") from error


def _on_network(
    build: _Builder,
    analyse: Callable[[Network, Workers], _Output],
    model: Model,
    layers: list[str],
    snapshot: Snapshot,
    workers: Workers,
) -> Dated[_Output]:
    network = build(snapshot, model, layers)
    output, start = analyse(network, workers), start_of(network)
    return Dated(snapshot.date, output, network.remarks, network.columns, network.unmatched, network.rows, start)


@contextmanager
def start(data: Data, options: DateOptions, takes: type = Options, own: Options | None = None) -> Iterator[Run]:
    """`takes` is the group of options in the analysis's signature, and `own` any defaults of its own for them."""
    refuse_others(options, takes)
    with spread(options) as workers:
        contents = contents_of(for_analysis(data))
        history, keys = contents.history, keys_of(takes)
        stored = {key: value for key, value in history.defaults.items() if key in keys}
        model = only_taking(resolve_model(options, own or {}, stored), keys)
        snapshots = contents.at(options.get("date") or history.defaults.get("date"))
        remarks, check_length = history.remarks.copy(), options.get("_check_length")
        remarks.notes[:0] = workers.notes
        for switch in (switch for switch in SWITCHES if switch not in keys):
            if getattr(model, switch):
                refuse_switch(switch)
            if history.defaults.get(switch) and "model" in keys:
                what = "fire sales" if switch == "fire_sales" else flag(switch)
                remarks.warn(f"This analysis cannot take {what}, so {switch} in knockon.toml is not used.")
        if model.run:
            remarks.note("The run is part of every scenario, and what it costs counts as contagion.")
        if unit := checked_unit(options.get("unit") or history.defaults.get("unit")):
            last = snapshots[-1]
            layers = last.agents["layer"].unique().to_list() if model.buffer else []
            tell_other_unit(unit, stated_amounts(last.tables), remarks)
            tell_other_unit(unit, named_units(last, model, layers), remarks)
        if "lgd_from" in keys and model.name != "clearing":
            point_to_columns(snapshots[-1], model, remarks)
        if len(snapshots) > 1:
            workers.advise("take one --date")
        cache = cast(NetworkCache | None, options.get("_cache"))
        run = Run(contents, model, snapshots, workers, remarks, keys, check_length, list(history.inputs), unit, cache)
        run.shocks = cast(Shocks | None, options.get("_shocks"))
        with amending_errors(run.with_entry):  # of the columns that are checked only when they are used
            yield run
