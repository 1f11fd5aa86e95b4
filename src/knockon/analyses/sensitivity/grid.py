"""The cases: every combination of the values of the options that are varied."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from itertools import product
from typing import NamedTuple, get_args

import polars as pl

from knockon.models.balances import first_filled
from knockon.models.buffers import BASEL_MINIMUMS, Excess, check_failure_points, choose_buffers, failure_point
from knockon.models.channels import CALLS
from knockon.models.choices import (
    SALE_OPTIONS,
    goes_with,
    kind_of,
    model_of,
    refuse_unused,
    takes_channels,
    without_idle_haircut,
)
from knockon.models.model import Model, own_options
from knockon.models.presets import EQUITY_VOLATILITY, FAILURE_POINT, RECOVERY, SUPERVISORY
from knockon.models.rules import CLEARING
from knockon.running.options import MODEL_OPTIONS, resolve_model
from knockon.running.run import Run
from knockon.support.errors import OptionError
from knockon.support.kinds import SWITCH, Variations, declared
from knockon.support.validation import flag
from knockon.support.wording import Remarks, did_you_mean, listed, quoted
from knockon.system.schema import BANK, MARKET
from knockon.system.selection import as_list
from knockon.system.table import Table

MOST_CASES = 1000
_VOLATILITIES, _RECOVERIES = (0.0, EQUITY_VOLATILITY, 0.5, None), (0.3, RECOVERY, 0.7)
_SWITCHES = dict.fromkeys(("on", "true", "yes"), True) | dict.fromkeys(("off", "false", "no"), False)
_FIELDS = {each.name: each for each in fields(Model)}

Values = dict[str, list[object]]  # for each option


class Case(NamedTuple):
    number: int
    values: dict[str, object]  # of the options that are varied
    model: Model
    is_base: bool


def read_variations(vary: Variations | None) -> Values:
    """Each value is checked as its option's would be."""
    pairs: list[tuple[str, object]] = list(vary.items()) if isinstance(vary, Mapping) else []
    for text in [] if isinstance(vary, Mapping) else as_list(vary):
        name, sign, values = text.partition("=")
        if not sign:
            raise OptionError(f"--vary {quoted(text)} is not OPTION=A,B,C. Write it like recovery=0.3,0.55,0.7.")
        pairs.append((name, values))
    found: Values = {}
    for name, given in pairs:
        option = _option_named(name)
        several = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
        if not (values_of := [_value(option, each) for each in several if each != ""]):
            raise OptionError(f"--vary {quoted(name)} has no values. Write it like recovery=0.3,0.55,0.7.")
        found[option] = list(dict.fromkeys([*found.get(option, []), *values_of]))
    _refuse_too_many(found)
    return found


def _option_named(name: str) -> str:
    if (option := name.strip().lstrip("-").replace("-", "_")) in MODEL_OPTIONS:
        return option
    known = sorted(each.replace("_", "-") for each in MODEL_OPTIONS)
    hint = did_you_mean(option.replace("_", "-"), known) or f" Those are {listed(known, most=len(known))}."
    raise OptionError(f"--vary: {quoted(name.strip())} is no model option.{hint}")


def _value(option: str, given: object) -> object:
    if option == "model":
        return Model(str(given).strip()).name
    field, word = _FIELDS[option], given.strip().lower() if isinstance(given, str) else None
    if declared(field.type)[1] is SWITCH and not isinstance(given, bool):
        if word not in _SWITCHES:
            raise OptionError(f"--vary: {flag(option)} is {given!r}. Give on or off, as in fire-sales=off,on.")
        return _SWITCHES[word]
    if (given is None or word == "none") and (field.default == () or type(None) in get_args(field.type)):
        return field.default
    try:
        value = getattr(model_of(Model.name, {option: given.strip() if isinstance(given, str) else given}), option)
    except OptionError as error:
        raise OptionError(f"--vary: {error}") from error
    return float(value) if isinstance(value, int) and declared(field.type)[0] is float else value


def _refuse_too_many(values: Values) -> None:
    if (count := math.prod(map(len, values.values()))) > MOST_CASES:
        sizes = " × ".join(f"{len(each):,}" for each in values.values())
        raise OptionError(
            f"--vary makes {count:,} combinations ({sizes}), and the limit is {MOST_CASES:,}. "
            "Give fewer values, or vary fewer options at once."
        )


class Grid(NamedTuple):
    values: Values
    cases: list[Case]

    @staticmethod
    def of(
        run: Run, varied: Values, given: Mapping[str, object], defaults: Mapping[str, object], loses_output: bool
    ) -> "Grid":
        """A case's model is what `stress` would make of the same options, with the case's own on top."""
        varied = varied or _usual_values(run) | ({"irreplaceable": [False, True]} if loses_output else {})
        own = {option: _own_value(run, option) for option in varied}
        values = {option: _in_order([*each, own[option]]) for option, each in varied.items()}
        _refuse_too_many(values)
        stored, cases = run.contents.history.defaults, list[Case]()
        if isinstance(chosen := given.get("model"), Model):
            given, defaults, stored = {**own_options(chosen), **given, "model": chosen.name}, {}, {}
        for combination in product(*values.values()):
            case = dict(zip(values, combination, strict=True))
            if case == own:
                options = dict(given)
            else:
                options = {**given, **case}
                if case.get("recovery_from") or case.get("lgd_from"):
                    options = {**given, "recovery_from": None, "lgd_from": None, **case}
                if "fail_at" in case and case["fail_at"] == own["fail_at"] and "preset" not in case:
                    options["fail_at"] = run.model.fail_at  # so that an option that is not changed changes nothing
            model = resolve_model(_that_apply(options, case), defaults, stored)
            if "haircut" not in case and case.keys() & {"model", *CALLS.switches}:
                model = without_idle_haircut(model)
            refuse_unused(model)
            cases.append(Case(len(cases), case, model, case == own))
        return Grid(values, cases)

    @property
    def base(self) -> Case:
        return next(case for case in self.cases if case.is_base)

    def alike(self) -> list[list[Case]]:
        """Those that differ in a number for the volatility alone, and so can share a network. The base comes first."""
        groups: dict[Model, list[Case]] = {}
        for case in sorted(self.cases, key=lambda case: not case.is_base):
            is_column = isinstance(case.model.equity_volatility, str)
            groups.setdefault(case.model if is_column else replace(case.model, equity_volatility=None), []).append(case)
        return list(groups.values())

    def table(self) -> pl.DataFrame:
        """A row for each case. An option whose values are all numbers, or all on or off, keeps that type."""
        columns = {}
        for option, values in self.values.items():
            own = [case.values[option] for case in self.cases]
            if any(isinstance(value, str | tuple) for value in values):
                own = [None if value in (None, ()) else as_typed(value) for value in own]
            columns[option] = pl.Series(own, dtype=pl.Float64 if all(value is None for value in own) else None)
        return pl.DataFrame({**columns, "is_base": [case.is_base for case in self.cases]}).with_row_index("case")

    def one_at_a_time(self) -> pl.DataFrame:
        """For each `option`, the cases in which nothing else differs from the base, with the value that it is `at`."""
        base = self.base.values
        rows = [
            (option, case.number, as_typed(case.values[option]))
            for option in self.values
            for case in self.cases
            if all(value == base[other] for other, value in case.values.items() if other != option)
        ]
        return pl.DataFrame(rows, {"option": pl.String, "case": pl.get_index_type(), "at": pl.String}, orient="row")

    def describe(self) -> dict[str, list[str]]:
        return {option: list(map(as_typed, values)) for option, values in self.values.items()}


def as_typed(value: object) -> str:
    """As `--vary` takes it."""
    if isinstance(value, tuple):
        return "+".join(part.removeprefix("*=") for part in value) or "none"
    if value is None or isinstance(value, bool):
        return {None: "none", True: "on", False: "off"}[value]
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _in_order(values: list[object]) -> list[object]:
    """Numbers from the lowest, and then the rest as they were given."""
    return sorted(dict.fromkeys(values), key=lambda value: value if isinstance(value, int | float) else math.inf)


def _that_apply(options: dict[str, object], case: Mapping[str, object]) -> dict[str, object]:
    """Where the model or fire sales are varied, an option holds only in the cases that can take it."""
    if "model" in case:
        options = {name: value for name, value in options.items() if goes_with(name, str(case["model"]))}
    if case.get("fire_sales") is False:
        options = {name: value for name, value in options.items() if name not in SALE_OPTIONS[1:]}
    return options


def _banks(run: Run) -> list[Table]:
    """At each date."""
    tables = (snapshot.tables["agents"] for snapshot in run.snapshots)
    return [table.with_frame(table.frame.filter(layer=BANK)) for table in tables]


def _own_value(run: Run, option: str) -> object:
    if option != "fail_at" or run.model.fail_at is not None:
        return getattr(run.model, "name" if option == "model" else option)
    points = set()
    for banks in _banks(run):
        source = choose_buffers(banks, {BANK: (banks.frame["layer"] == BANK).to_numpy()}, run.model, Remarks())[1][BANK]
        points.add(excess.ratio if (excess := Excess.read(source.name)) else source.fail_at)
    return points.pop() if len(points) == 1 else None


def _usual_values(run: Run) -> Values:
    model, values = run.model, Values()
    if kind_of(model).rule is CLEARING:
        raise OptionError(
            "clearing takes none of the options that are varied by default. Name some, as with "
            "--vary external-recovery=0.5,0.8,1."
        )
    if goes_with("equity_volatility", model.name):
        values["equity_volatility"] = list(_VOLATILITIES)
    values["recovery"] = list(_RECOVERIES)
    if points := _usual_points(run):
        values["fail_at"] = points
    if takes_channels(model) and all(name in run.contents.tables for name in MARKET):
        values["fire_sales"] = [False, True]
    return values


def _usual_points(run: Run) -> list[object]:
    """Where every date has rwa, and no buffer is given. None is above a bank's minimum."""
    tables, model = _banks(run), replace(run.model, preset=SUPERVISORY)
    for banks in tables:
        inside = (banks.frame["layer"] == BANK).to_numpy()
        if (
            BANK not in run.layers
            or not first_filled(banks, inside, ["rwa"])
            or not failure_point(banks, BANK, inside, model)
        ):
            return []

    def fits(point: float | str) -> bool:
        try:
            for banks in tables:
                check_failure_points(banks, [BANK], replace(model, fail_at=point))
        except OptionError:
            return False
        return True

    minimum = BASEL_MINIMUMS["rwa"] if model.minimum_ratio is None else model.minimum_ratio
    return [point for point in (0.0, FAILURE_POINT, minimum) if fits(point)]
