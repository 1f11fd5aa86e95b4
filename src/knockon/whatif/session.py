"""The data, loaded once, and the networks that have been made of it."""

import os
import threading
from concurrent.futures import Future
from dataclasses import dataclass, fields
from pathlib import Path
from typing import cast

from knockon.engine.core.kernel import Floats
from knockon.files.load import Data, as_system
from knockon.models.channels import CALLS, has_calls
from knockon.models.choices import goes_with
from knockon.models.model import Model, own_options
from knockon.models.optional_columns import own_column
from knockon.running.given_shocks import shock_table
from knockon.running.options import SWITCHES, SupplyOptions, resolve_model
from knockon.running.run import start
from knockon.running.scenario_dates import where_it_reaches
from knockon.support.background import aside
from knockon.support.errors import OptionError
from knockon.support.kinds import FileOrFrame, Preset, choices_of
from knockon.support.options import ShockKeys
from knockon.support.untyped import Json
from knockon.support.wording import Remarks, quoted
from knockon.support.workers import Workers
from knockon.system.directory import Directory
from knockon.system.scenarios import by_year
from knockon.system.table import Table
from knockon.whatif.live_network import LiveNetwork
from knockon.whatif.one_agent import every_risk
from knockon.whatif.question import Question, command

_KEPT = 2  # networks, each of which may take a gigabyte
_OF_THE_MACHINE = ("threads", "progress")


@dataclass
class _Kept:
    live: LiveNetwork
    ranking: Workers
    risks: Future[Floats] | None = None


class Session:
    """Threads may share it."""

    def __init__(self, data: Data, options: SupplyOptions, scenarios: FileOrFrame | None = None) -> None:
        if options.get("scheduler") is not None:
            raise OptionError("explore works on this machine alone. Leave --scheduler out.")
        self.system = as_system(data)
        self._data = str(Path(data).expanduser().absolute()) if isinstance(data, str | os.PathLike) else "DATA"
        self._options: Json = {name: value for name, value in options.items() if name not in ("date", "model")}
        with start(self.system, options, SupplyOptions) as run:
            run.check_model()
            self.contents, self.model, self.threads = run.contents, run.model, run.workers.threads
            self.snapshots = {str(snapshot.date or ""): snapshot for snapshot in run.snapshots}
            self._table: Table | None = None
            self.table_warnings, told = list[str](), run.remarks.copy()
            if scenarios is not None or "scenarios" in run.contents.shocks:
                found = shock_table(run, "scenarios", scenarios)
                self._table = found and by_year(found[0], run.remarks)
                self.table_warnings = [each for each in run.remarks.warnings if each not in told.warnings]
        self._scenarios_file = self._file_of(scenarios)
        if isinstance(options.get("model"), Model):  # which replaces the stored defaults whole
            self._options |= {
                name: getattr(self.model, name)
                for name in ("preset", *SWITCHES, "irreplaceable")
                if self._stored.get(name)
            }
            self._options |= own_options(self.model)
            usual = self._resolved({"model": self.model.name, **self._options})
            for name in (each.name for each in fields(Model)[1:]):
                if getattr(usual, name) != getattr(self.model, name):
                    self._options[name] = getattr(self.model, name)
        self._kept: dict[str, _Kept] = {}
        self._directories: dict[str, Directory] = {}
        self._building, self._keeping, self._indexing = threading.Lock(), threading.Lock(), threading.Lock()

    def _file_of(self, scenarios: FileOrFrame | None) -> str:
        """For a command line."""
        if isinstance(scenarios, str | os.PathLike):
            return str(Path(scenarios).expanduser().absolute())
        if scenarios is None and self._table is not None and self._data != "DATA":
            own = Path(self._data, self._table.name)
            return str(own if own.is_file() else self.contents.history.settings or "SCENARIOS")
        return "SCENARIOS"

    @property
    def scenario_names(self) -> list[str]:
        return [] if self._table is None else self._table.frame["scenario"].unique(maintain_order=True).to_list()

    @property
    def has_runnable(self) -> bool:
        return any(own_column(each.tables["agents"], "runnable") for each in self.snapshots.values())

    @property
    def has_supplies(self) -> bool:
        return "supplies" in self.contents.tables

    def rows_of(self, question: Question) -> Table | None:
        """Of the table's scenario that it asks for, if any."""
        if question.scenario is None:
            return None
        if self._table is None or (rows := self._table.frame.filter(scenario=question.scenario)).is_empty():
            raise OptionError(f"There is no scenario {quoted(question.scenario)} here. Load the page again.")
        table = self._table.with_frame(rows)
        return (
            where_it_reaches(table, [self.snapshots[self.date_of(question)]], Remarks())[0]
            if self.contents.dates
            else table
        )

    def shocks(self, question: Question) -> ShockKeys:
        """For a `LiveNetwork`."""
        return cast(ShockKeys, {**question.shocks, "scenarios": self.rows_of(question)})

    @property
    def _stored(self) -> Json:
        return dict(self.contents.history.defaults)

    def _resolved(self, options: Json) -> Model:
        return resolve_model(options, {}, self._stored)

    def recoveries(self) -> dict[str, float]:
        """For each preset, the recovery that holds until another is typed."""
        return {
            name: self._resolved(self._options | {"preset": name, "model": Model.name}).recovery
            for name in choices_of(Preset)
        }

    def date_of(self, question: Question) -> str:
        if question.date is not None and question.date not in self.snapshots:
            raise OptionError(f"There is no date {quoted(question.date)} here. Load the page again.")
        return list(self.snapshots)[-1] if question.date is None else question.date

    def options(self, question: Question) -> Json:
        """Of the model. What would hold anyway is left out, so that the command stays short."""
        model = question.model or self.model.name
        options = {name: value for name, value in self._options.items() if goes_with(name, model)}
        options |= {"model": model, "preset": question.preset or self.model.preset}
        typed = {name: getattr(question, name) for name in ("recovery", *CALLS.switches)}
        options |= {name: value for name, value in typed.items() if value is not None}
        if not has_calls(self._resolved(options)):
            options.pop("haircut", None)
        for name in (*typed, "preset", "model"):
            without = {key: value for key, value in options.items() if key != name}
            options = without if self._resolved(without) == self._resolved(options) else options
        return {"date": self.date_of(question) or None, **options}

    def command(self, question: Question) -> str:
        options = {name: value for name, value in self.options(question).items() if name not in _OF_THE_MACHINE}
        table = {"scenarios": None if question.scenario is None else self._scenarios_file}
        return command(self._data, table | question.shocks | question.amendments | options)

    def directory(self, question: Question) -> Directory:
        with self._indexing:
            if (date := self.date_of(question)) not in self._directories:
                self._directories = {date: Directory(self.snapshots[date].agents)}
            return self._directories[date]

    def live_network(self, question: Question, workers: Workers) -> LiveNetwork:
        return self._keep(question, workers).live

    def risks(self, question: Question, workers: Workers) -> Floats:
        """The ranking belongs to its network, and goes on when a request for it is cancelled."""
        kept = self._keep(question, workers)
        with self._keeping:
            kept.risks = kept.risks or aside(every_risk, kept.live.network, kept.ranking)
        while True:
            workers.stop_if_cancelled()
            try:
                return kept.risks.result(timeout=0.05)
            except TimeoutError:
                continue

    def close(self) -> None:
        for kept in list(self._kept.values()):
            kept.ranking.cancel()

    def _keep(self, question: Question, workers: Workers) -> _Kept:
        options, amendments = self.options(question), question.amendments
        if (kept := self._kept.get(key := repr((options, amendments)))) is None:
            with self._building:  # one at a time, and none for a request that was cancelled while it waited
                workers.stop_if_cancelled()
                if (kept := self._kept.get(key)) is None:
                    live = LiveNetwork.of(self.system, cast(SupplyOptions, options), **amendments)
                    kept = self._kept[key] = _Kept(live, Workers(self.threads))
        with self._keeping:
            self._kept[key] = self._kept.pop(key, kept)
            for oldest in list(self._kept)[:-_KEPT]:
                self._kept.pop(oldest).ranking.cancel()
        workers.stop_if_cancelled()
        return kept
