"""Everything that this data supports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Unpack

import polars as pl

import knockon
from knockon.files.reading.load import Data
from knockon.models.choices import is_differential
from knockon.running.result import Result
from knockon.running.run import BUFFER_OPTIONS, MODEL_OPTIONS, Options, Run, start
from knockon.support.errors import KnockonError
from knockon.support.wording import listed
from knockon.system.schema import BANK, FIRM

_MOST_AGENTS_TO_SEARCH = 100_000
_BUDGET_SHARE = 0.05
_SHOCK = 0.1


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StudyResult(Result):
    command = "study"
    analyses: pl.DataFrame
    _parts: Mapping[str, Result] = field(default_factory=dict)

    @property
    def parts(self) -> dict[str, Result]:
        return dict(self._parts)


class _Step(NamedTuple):
    command: str
    needs: tuple[str, ...]
    options: Callable[["_Study"], dict[str, Any]] = lambda _: {}
    takes: Any = MODEL_OPTIONS  # the study's model options that carry over


class _Study:
    """What the data has, and what has been found so far."""

    def __init__(self, run: Run) -> None:
        self.run, self.found = run, dict[str, Any]()
        agents, last = run.agents.filter(pl.col("layer").is_in(run.layers)), run.snapshots[-1]

        def has(*columns: str, layer: str | None = None) -> bool:
            rows = agents.filter(layer=layer) if layer else agents
            return all(column in rows.columns and rows[column].count() > 0 for column in columns)

        def lends_to(layer: str) -> bool:
            kinds = last.agents["layer"]
            return layer in run.layers and bool(
                (
                    (kinds == BANK)[last.positions["creditor"]]
                    & (kinds == layer)[last.positions["debtor"]]
                    & (last.exposures["amount"] > 0)
                ).any()
            )

        self.size = "size" if has("size", layer=BANK) else None
        self.receivers = "control" if has("control", layer=BANK) else self.size
        self.has_sectors, self.has_loans = has("sector"), lends_to(FIRM)
        totals = has("interbank_claims", "interbank_debts") or has("loans_to_firms", "loans_from_banks")
        estimate = (
            ", or run reconstruct on the totals"
            if totals
            else ", or totals for reconstruct (interbank_claims and interbank_debts)"
        )
        self.lacks = {
            "exposures": not last.exposures["amount"].sum()
            and f"a table exposures with creditor, debtor and amount{estimate}",
            "interbank": not lends_to(BANK) and "exposures between banks",
            "loans": not self.has_loans and 'exposures of banks to agents with the layer "firm"',
            "sectors": not self.has_sectors and "a column sector in agents",
            "book": run.system.trading_book is None and "a table trading_book with agent, maturity and net_exposure",
            "curve": run.system.curve is None and "a table curve with maturity and rate (or run rates with --rate)",
            "differential": not (is_differential(run.model) and run.model.rounds is None)
            and "a differential model, run to its limit",
            "small": last.agents.height > _MOST_AGENTS_TO_SEARCH
            and f"at most {_MOST_AGENTS_TO_SEARCH:,} agents (or run it on its own)",
        }

    @property
    def last(self) -> dict[str, Any]:
        return {"date": self.run.dates[-1]} if self.run.dates[-1] else {}

    def worst(self) -> dict[str, Any]:
        """The default that ranks first at the last date: a sector's, where there are sectors."""
        table = self.found["sectors" if "sectors" in self.found else "rank"].scenarios
        name = table.filter(pl.col("date").eq_missing(self.run.dates[-1]))["scenario"][0]
        return {"default": f"{'sector' if 'sectors' in self.found else 'id'}={name}", **self.last}

    def broad(self) -> dict[str, Any]:
        """A mild shock that favours no sector, and leaves slopes to read."""
        return {"shock": f"layer={FIRM}:{_SHOCK}" if self.has_loans else f"all:{_SHOCK}", **self.last}

    def budget(self) -> dict[str, Any]:
        banks = self.found["check"].layers.filter(layer=BANK)["buffer"]
        return {"budget": float(f"{_BUDGET_SHARE * (banks[-1] if len(banks) else 1):.2g}"), **self.broad()}

    def models(self) -> dict[str, Any]:
        if self.has_loans:
            chosen = {"by": "sector"} if self.has_sectors else {}
            return {"models": ["one-way", "feedback"], **chosen}
        return {"models": ["debtrank-original", "debtrank"], "average_by": self.size}


STEPS = {
    "check": _Step("check", ()),
    "rank": _Step("rank", ("exposures",)),
    "sectors": _Step("rank", ("exposures", "sectors"), lambda study: {"by": "sector", "receivers": study.receivers}),
    "stress": _Step("stress", ("exposures",), _Study.worst),
    "compare": _Step("compare", ("exposures",), _Study.models, MODEL_OPTIONS - {"model"}),
    "sweep": _Step("sweep", ("exposures", "sectors"), lambda _: {"by": "sector", "steps": 20}),
    "determinants": _Step("determinants", ("loans", "sectors")),
    "rates": _Step(
        "rates", ("book", "curve"), lambda _: {"sweep": True}, {*BUFFER_OPTIONS, "recovery", "value", "alpha"}
    ),
    "monitor": _Step("monitor", ("exposures",), lambda study: {"by": study.size}, BUFFER_OPTIONS),
    "topology": _Step("topology", ("exposures",), takes=()),
    "correlated": _Step("correlated", ("loans", "interbank"), takes=BUFFER_OPTIONS[:3]),
    "cycles": _Step("cycles", ("interbank",), takes=(*BUFFER_OPTIONS[:3], "value", "recovery")),
    "marginal": _Step("marginal", ("exposures", "differential"), _Study.broad),
    "capital": _Step("capital", ("exposures", "differential", "small"), _Study.budget),
    "reverse": _Step("reverse", ("exposures", "differential", "small"), lambda study: {"target": 0.25, **study.last}),
}


def study(system: Data, **options: Unpack[Options]) -> StudyResult:
    """Run every analysis that the data supports. One that fails does not lose the others.

    Args:
        system: A System, or a path to load one from.
        **options: The model, its options, and where to run; each analysis takes those that apply to it.
    """
    with start(system, options) as run:
        state, rows = _Study(run), []
        chosen = {name: getattr(run.model, name) for name in MODEL_OPTIONS - {"model"}}
        given = {name: value for name, value in chosen.items() if value != getattr(type(run.model), name)}
        shared: dict[str, Any] = {name: value for name, value in options.items() if name not in MODEL_OPTIONS}
        shared |= {"progress": False, "scheduler": run.workers.cluster and run.workers.cluster.client}
        for name in run.workers.track(list(STEPS), "Analyses"):
            step = STEPS[name]
            if lacking := [str(state.lacks[need]) for need in step.needs if state.lacks[need]]:
                rows.append((name, "skipped", f"Needs {listed(lacking)}."))
                continue
            carried = {key: value for key, value in {"model": run.model.name, **given}.items() if key in step.takes}
            try:
                state.found[name] = getattr(knockon, step.command)(
                    run.system, **{**shared, **carried, **step.options(state)}
                )
                rows.append((name, "done", ""))
            except Exception as error:
                if name == "check":  # nothing else could work either
                    raise
                reason = str(error) if isinstance(error, KnockonError) else f"{type(error).__name__}: {error}"
                rows.append((name, "failed", reason))
                run.remarks.warn(f"{name} failed. {reason}")
        check, said_by = state.found["check"], dict[str, list[str]]()
        for name, part in state.found.items():
            for warning in part.warnings:
                said_by.setdefault(warning, []).append(name)
        for warning, names in said_by.items():
            run.remarks.warn(warning if "check" in names else f"In {listed(names, most=4)}: {warning}")
        run.remarks.notes[:] = check.notes
        record = replace(run.record(), options=check.options)
        table = pl.DataFrame(rows, ["analysis", "status", "reason"], orient="row").with_columns(
            pl.col("reason").replace("", None)
        )
        return StudyResult(
            analyses=table.select(pl.lit(None, pl.Date).alias("date"), pl.all()), _parts=state.found, _record=record
        )


def demo(*, seed: int = 0, **options: Unpack[Options]) -> StudyResult:
    """`study` on the default synthetic economy."""
    return study(knockon.generate(seed=seed), **options)
