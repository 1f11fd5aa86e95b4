"""What all analyses share: resolving options, looping over dates, and recording how a result was made."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Generic, Literal, TypedDict, TypeVar

import polars as pl

from knockon.files.reading.load import Data, as_system
from knockon.models.building import build_network
from knockon.models.choices import named_layers, needs_history, refuse_unused, renamed
from knockon.models.liquidity import with_history
from knockon.models.model import Model
from knockon.models.network import Network, ordered_layers
from knockon.models.shocks import Shocks
from knockon.running.result import Record, Result
from knockon.support.errors import OptionError
from knockon.support.memory import require_memory
from knockon.support.options import ByLayer, Dates
from knockon.support.progress import Progress
from knockon.support.validation import flag, require_count
from knockon.support.wording import Remarks, counted, did_you_mean, listed, quoted
from knockon.support.workers import Workers, usable_cores
from knockon.system.contents import Input
from knockon.system.snapshot import Snapshot
from knockon.system.system import System, contents_of

MODEL_OPTIONS = frozenset({"model", *(column.name for column in fields(Model)[1:])})
BUFFER_OPTIONS = ("buffer", "buffer_scale", "insolvent", "layers")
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
    nonlinearity: float
    external_recovery: float
    network_recovery: float
    _check_length: Callable[[str, int], None]  # lets the command line refuse a table too long for Excel in time


@dataclass(frozen=True)
class Dated(Generic[_Output]):
    """One date's output, with what was said and chosen on the way."""

    date: Any
    output: _Output
    remarks: Remarks
    columns: dict[str, dict[str, str | None]] = field(default_factory=dict)


@dataclass
class Run:
    system: System
    model: Model
    snapshots: list[Snapshot]
    workers: Workers
    options: Options
    remarks: Remarks
    takes: Collection[str] | None = None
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
                f"The agents have {len(present):,} layers. Use layer for kinds of agent, such as bank and firm."
            )
        for option, layer in named_layers(self.model):
            if layer not in present:
                hint = did_you_mean(layer, present) or f" The layers are {listed(present)}."
                raise OptionError(f"{option}: there is no layer {quoted(layer)}.{hint}")
        return [layer for layer in present if layer in (self.model.layers or present)]

    def expect(self, job: str, tables: Mapping[str, tuple[int, int]], remedy: str, sums: int = 0) -> None:
        """Refuse now a job that could not be held or written. `tables` gives each one's rows and columns."""
        if check_length := self.options.get("_check_length"):
            for name, (rows, _) in tables.items():
                check_length(name, rows)
        agents = max(snapshot.agents.height for snapshot in self.snapshots)
        exposures = max(snapshot.exposures.height for snapshot in self.snapshots)
        working = (_BYTES_PER_AGENT + 16 * sums) * agents + _BYTES_PER_EXPOSURE * exposures
        cells = sum(rows * columns for rows, columns in tables.values())
        size = f"{counted(agents, 'agent')} and {counted(exposures, 'exposure')}"
        require_memory(working + _BYTES_PER_CELL * cells, f"{job}, on {size},", remedy)

    def shocks(self, default: Any, shock: Any, asset_shock: Any, scenarios: Any) -> Shocks:
        shocks = Shocks.parse(default, shock, asset_shock, scenarios, self.remarks)
        shocks.check(self.agents)
        return shocks

    def shocks_if_any(self, *given: Any) -> Shocks | None:
        return self.shocks(*given) if any(option is not None for option in given) else None

    def network(self, snapshot: Snapshot) -> Network:
        return build_network(self._ready(snapshot, self.model), self.model, self.layers)

    def over_dates(
        self, analyse: Callable[[Network, Any, Workers], _Output], settings: Any = None, model: Model | None = None
    ) -> list[Dated[_Output]]:
        """`analyse(network, settings, workers)` at each date."""
        model = model or self.model
        refuse_unused(model)
        parts = self.over_snapshots(_on_network, (analyse, settings, model, self.layers), model)
        self.columns = parts[-1].columns
        return parts

    def over_snapshots(
        self, analyse: Callable[[Snapshot, Any, Workers], Dated[_Output]], settings: Any, model: Model | None = None
    ) -> list[Dated[_Output]]:
        """Small dates are spread whole, and large ones in blocks of their own work."""
        workers, cluster = self.workers, self.workers.cluster
        snapshots = [self._ready(snapshot, model) for snapshot in self.snapshots]
        small = all(snapshot.agents.height + snapshot.exposures.height < _SMALL_DATE for snapshot in snapshots)
        if len(snapshots) > 1 and (small or (cluster is not None and len(snapshots) >= cluster.threads)):
            parts = list(workers.map(_at_date, (analyse, settings, workers.one_thread()), snapshots, "Dates"))
        else:
            parts = [analyse(snapshot, settings, workers) for snapshot in workers.track(snapshots, "Dates")]
        self.remarks.add_dated([(part.date, part.remarks) for part in parts])
        return parts

    def _ready(self, snapshot: Snapshot, model: Model | None) -> Snapshot:
        if model is not None and needs_history(model):
            return with_history(snapshot, contents_of(self.system).snapshots)
        return snapshot

    def record(self, seed: int | None = None, inputs: Sequence[Input] = (), **own: Any) -> Record:
        history, model = contents_of(self.system).history, asdict(self.model)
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
        unused = MODEL_OPTIONS.difference(MODEL_OPTIONS if self.takes is None else self.takes)
        return Record(
            options={name: value for name, value in options.items() if name not in unused},
            seed=seed,
            inputs=[*history.inputs, *inputs],
            preparation=list(history.steps),
            data_made_by=history.made_by,
            warnings=self.remarks.warnings,
            notes=self.remarks.notes,
        )


def _at_date(shared: tuple[Any, Any, Workers], snapshot: Snapshot) -> Any:
    analyse, settings, workers = shared
    return analyse(snapshot, settings, workers)


def _on_network(snapshot: Snapshot, shared: tuple[Any, ...], workers: Workers) -> Dated[Any]:
    analyse, settings, model, layers = shared
    network = build_network(snapshot, model, layers)
    return Dated(snapshot.date, analyse(network, settings, workers), network.remarks, network.columns)


@contextmanager
def start(data: Data, options: Options, takes: Collection[str] | None = None, **own: Any) -> Iterator[Run]:
    """Options come from the call, then from the analysis's `own` defaults, then from `knockon.toml`.

    An analysis that is not built on a model names the model options that it `takes`.
    """
    for name in MODEL_OPTIONS.intersection(options).difference(MODEL_OPTIONS if takes is None else takes):
        raise OptionError(f"{flag(name)} plays no part in this analysis. Leave it out.")
    with spread(options) as workers:
        system = as_system(data)
        defaults = contents_of(system).history.defaults
        usable = {name: value for name, value in defaults.items() if takes is None or name in takes}
        model = resolve_model(options, usable, own)
        snapshots = contents_of(system).at(options.get("date") or defaults.get("date"))
        yield Run(system, model, snapshots, workers, options, contents_of(system).history.remarks.copy(), takes)


def resolve_model(options: Mapping[str, Any], defaults: Mapping[str, Any], own: Mapping[str, Any]) -> Model:
    def keywords(source: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in source.items() if name in MODEL_OPTIONS and name != "model"}

    if isinstance(chosen := options.get("model"), Model):
        return replace(chosen, **keywords(options))
    name = chosen or own.get("model") or defaults.get("model", "feedback")
    inherited = renamed(Model(name, **{**keywords(defaults), **keywords(own)}), name)
    return replace(inherited, **keywords(options))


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
            from knockon.support.cluster import Cluster

            cluster = Cluster(options["scheduler"])
            stack.callback(cluster.close)
        stack.enter_context(progress.running())
        workers = Workers(int(threads), cluster, progress)
        stack.callback(workers.cancel)
        yield workers


def stack_all(parts: Sequence[Dated[Any]], kind: type[Result]) -> dict[str, Any]:
    """A result's keywords: each of its tables that some date has, and the last date's picture."""
    names = [name for name in kind._table_names() if any(part.output.get(name) is not None for part in parts)]
    return {**{name: stack_dates(parts, name) for name in names}, "_draw": parts[-1].output.get("draw") or dict}


def stack_dates(parts: Sequence[Dated[Any]], name: str) -> pl.DataFrame:
    """One table from each date's own, with the date as its first column."""
    frames = [
        (table := part.output[name]).select(pl.repeat(part.date, table.height, dtype=pl.Date).alias("date"), pl.all())
        for part in parts
        if part.output.get(name) is not None
    ]
    return pl.concat(frames, how="diagonal_relaxed", rechunk=False)
