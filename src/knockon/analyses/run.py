"""What all analyses share: resolving options, looping over dates, and recording how a result was made."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Generic, Literal, TypedDict, TypeVar

import polars as pl

from knockon.analyses.result import Record
from knockon.engine.workers import Workers, usable_cores
from knockon.errors import OptionError
from knockon.files.load import load
from knockon.memory import require_memory
from knockon.models.model import ByLayer, Model
from knockon.models.network import Network, build_network, ordered_layers
from knockon.options import require_count
from knockon.progress import Progress
from knockon.system.snapshot import Snapshot
from knockon.system.system import Dates, System
from knockon.wording import Remarks, counted, did_you_mean, listed, quoted

Data = System | str | os.PathLike[str]
_Output = TypeVar("_Output")

# Above this size a date has enough scenarios to keep all threads busy, and two dates at once would double memory.
_SMALL_DATE = 50_000
_BYTES_PER_AGENT, _BYTES_PER_EXPOSURE = 160, 170
_BYTES_PER_CELL = 24
_MOST_LAYERS = 100


class Options(TypedDict, total=False):
    """Keywords that every analysis takes. Those of `Model` override the model's own."""

    model: Model | str
    date: Dates | None
    threads: int | None
    scheduler: Any
    progress: bool
    recovery: float
    rounds: int | None
    buffer: ByLayer | None
    buffer_scale: float
    value: ByLayer | None
    cap_vulnerability: bool
    insolvent: Literal["drop", "fail", "error"]
    alpha: float | None
    layers: str | Sequence[str] | None
    channel_on: str | Sequence[str]
    channel_off: str | Sequence[str]
    _check_length: Callable[[str, int], None]  # lets the command line refuse a table too long for Excel in time


@dataclass(frozen=True)
class Dated(Generic[_Output]):
    """One date's output, with what was said and chosen on the way."""

    date: Any
    output: _Output
    remarks: Remarks
    columns: dict[str, dict[str, str | None]]


@dataclass
class Run:
    system: System
    model: Model
    snapshots: list[Snapshot]
    workers: Workers
    options: Options
    remarks: Remarks
    columns: dict[str, Any] = field(default_factory=dict)

    @property
    def dates(self) -> list[Any]:
        return [snapshot.date for snapshot in self.snapshots]

    @cached_property
    def agents(self) -> pl.DataFrame:
        """The agents at all the dates in use."""
        return pl.concat([snapshot.agents for snapshot in self.snapshots], rechunk=False)

    @cached_property
    def layers(self) -> list[str]:
        present = ordered_layers(self.system.agents["layer"].unique().to_list())
        if len(present) > _MOST_LAYERS:
            raise OptionError(
                f"The agents have {len(present):,} layers. Use layer for kinds of agent, and sector for more."
            )
        for option, layer in self.model._named_layers():
            if layer not in present:
                hint = did_you_mean(layer, present) or f" The layers are {listed(present)}."
                raise OptionError(f"{option}: there is no layer {quoted(layer)}.{hint}")
        return [layer for layer in present if layer in (self.model.layers or present)]

    def expect(self, job: str, tables: Mapping[str, tuple[int, int]], remedy: str, readings: int = 0) -> None:
        """Refuse now a job that could not be held or written. `tables` gives each one's rows and columns."""
        for name, (rows, _) in tables.items():
            self.options.get("_check_length", lambda *_: None)(name, rows)
        agents = max(snapshot.agents.height for snapshot in self.snapshots)
        exposures = max(snapshot.exposures.height for snapshot in self.snapshots)
        working = (_BYTES_PER_AGENT + 16 * readings) * agents + _BYTES_PER_EXPOSURE * exposures
        cells = sum(rows * columns for rows, columns in tables.values())
        size = f"{counted(agents, 'agent')} and {counted(exposures, 'exposure')}"
        require_memory(working + _BYTES_PER_CELL * cells, f"{job}, on {size},", remedy)

    def network(self, snapshot: Snapshot, model: Model | None = None) -> Network:
        return build_network(snapshot, model or self.model, self.layers)

    def over_dates(
        self, analyse: Callable[[Network, Any, Workers], _Output], settings: Any = None, model: Model | None = None
    ) -> list[Dated[_Output]]:
        """`analyse(network, settings, workers)` at each date. Small dates are spread whole, and large ones in blocks."""
        workers, cluster = self.workers, self.workers.cluster
        small = all(snapshot.agents.height + snapshot.exposures.height < _SMALL_DATE for snapshot in self.snapshots)
        shared = (analyse, settings, model or self.model, self.layers)
        if len(self.snapshots) > 1 and (small or (cluster is not None and len(self.snapshots) >= cluster.threads)):
            parts = list(workers.map(_at_date, (*shared, workers.one_thread()), self.snapshots, "Dates"))
        else:
            parts = [_at_date((*shared, workers), snapshot) for snapshot in workers.track(self.snapshots, "Dates")]
        self.remarks.add_dated([(part.date, part.remarks) for part in parts])
        self.columns = parts[-1].columns
        return parts

    def record(self, seed: int | None = None, inputs: Sequence[dict[str, str]] = (), **own: Any) -> Record:
        history, model = self.system._history, asdict(self.model)
        options = {
            **own,
            "model": model.pop("name"),
            **model,
            "layers": self.layers,
            "buffer": {layer: used["buffer"] for layer, used in self.columns.items()},
            "value": {layer: used["value"] for layer, used in self.columns.items()},
            "date": [str(date) for date in self.dates if date],
            "threads": self.workers.threads,
            "scheduler": self.workers.cluster is not None,  # its address would name a host
        }
        return Record(
            options=options,
            seed=seed,
            inputs=[*history.inputs, *inputs],
            preparation=list(history.steps),
            data_made_by=history.made_by,
            warnings=self.remarks.warnings,
            notes=self.remarks.notes,
        )


def _at_date(shared: tuple[Any, ...], snapshot: Snapshot) -> Dated[Any]:
    analyse, settings, model, layers, workers = shared
    network = build_network(snapshot, model, layers)
    return Dated(snapshot.date, analyse(network, settings, workers), network.remarks, network.columns)


@contextmanager
def start(data: Data, options: Options, default_model: str | None = None) -> Iterator[Run]:
    """Options come from the call, then from `knockon.toml`, then from the analysis."""
    if not isinstance(data, System | str | os.PathLike):
        raise OptionError(f"The data is a {type(data).__name__}. Give a path, or knockon.System(agents, exposures).")
    with spread(options) as workers:
        system = data if isinstance(data, System) else load(data)
        defaults = dict(system._history.defaults)
        if default_model is not None:  # the analysis is built around its own model
            defaults["model"] = default_model
        model = resolve_model(options, defaults)
        snapshots = system._at(options.get("date") or defaults.get("date"))
        yield Run(system, model, snapshots, workers, options, system._history.remarks.copy())


def resolve_model(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> Model:
    names = {column.name for column in fields(Model)}
    given = {name: value for name, value in options.items() if name in names}
    if isinstance(chosen := options.get("model"), Model):
        return replace(chosen, **given)
    inherited = {name: value for name, value in defaults.items() if name in names}
    return Model(chosen or defaults.get("model", "feedback"), **{**inherited, **given})


@contextmanager
def spread(options: Options) -> Iterator[Workers]:
    known = [name for name in Options.__annotations__ if not name.startswith("_")]
    for name in options.keys() - Options.__annotations__.keys():
        raise OptionError(f"There is no option {quoted(name)}.{did_you_mean(name, known)}")
    threads = usable_cores() if (given := options.get("threads")) is None else given
    require_count(threads, "--threads")
    progress = Progress(options.get("progress", False))
    with ExitStack() as stack:
        cluster = None
        if options.get("scheduler") is not None:
            from knockon.engine.cluster import Cluster

            cluster = Cluster(options["scheduler"])
            stack.callback(cluster.close)
        stack.enter_context(progress.running())
        workers = Workers(int(threads), cluster, progress)
        stack.callback(workers.cancel)
        yield workers


def stack_dates(parts: Sequence[Dated[Any]], name: str) -> pl.DataFrame:
    """One table from each date's own, with the date as its first column."""
    frames = [
        (table := part.output[name]).select(pl.repeat(part.date, table.height, dtype=pl.Date).alias("date"), pl.all())
        for part in parts
        if part.output.get(name) is not None
    ]
    return pl.concat(frames, how="diagonal_relaxed", rechunk=False)
