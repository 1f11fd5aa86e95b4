"""A result that can be passed on. Text is kept only where it is known to be Knockon's own, or to name nobody."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

import polars as pl

from knockon.models.shocks import shocks_in_words
from knockon.results.anonymising.group_sizes import CROWD, Crowds, Grouping
from knockon.results.anonymising.labels import Labels
from knockon.results.result import Record, Result, record_of, subjects_of
from knockon.support.errors import OptionError
from knockon.support.untyped import Json
from knockon.support.wording import counted, listed
from knockon.system.schema import BANK, FIRM

_Result = TypeVar("_Result", bound=Result)
_Relabel = Callable[[pl.Series], pl.Series]

BILATERAL = ("alpha", "chains", "claims", "cuts", "exposures", "overlaps", "projection")
# Columns that hold Knockon's own words, layers, or the names of columns.
_OWN_WORDS = {
    *(
        "analysis",
        "base",
        "buffer_from",
        "by",
        "cause",
        "channel",
        "component",
        "hit",
        "layer",
        "measure",
        "model",
        "network",
    ),
    *("other", "phase", "side", "status", "term", "test", "variable", "weight_from"),
    *("breach", "capital_from", "denominator_from", "missing", "case", "option", "least_at", "most_at"),
    *("year", "lowest_year", "breach_year", "default_year"),  # which are known to be years or dates
}
_OWN_OPTIONS = {
    *("analysis", "average_by", "balance", "buffer", "by", "channel_off", "channel_on", "date", "insolvent", "layers"),
    *("method", "model", "models", "receivers", "strategy", "value"),
    *("collateral_from", "lgd_from", "minimum_ratio", "recovery_from", "unit", "impact", "max_leverage"),
    *("correlation", "levels", "pd", "preset", "equity_volatility", "fail_at", "capital_from", "vary"),
    *("run", "flight", "book"),
}
_WHO_OPTIONS, _SHOCK_OPTIONS = (
    ("default", "only", "joint", "pooled", "to"),
    ("shock", "asset_shock", "loss", "income", "default_rate", "rwa_growth", "stop", "add_capital"),
)
_DOUBT_WITHHELD = "A warning about the data is withheld, since it names agents or files."
_PLACE = "__place"
_GROUPS = ("group", "receiver", "sector")
_LENDERS = ("lenders", "lenders_over_dates")
_BLOCKS = ("date", "model", "sample", "network", "measure", "year", "by", "scenario")


def anonymised(result: _Result) -> _Result:
    if result.options.get("anonymise") or result.options.get("experiment"):
        return result
    if (subjects := subjects_of(result)) is None:
        raise OptionError(
            "A result that was reopened no longer knows every name. Run the analysis again, and anonymise that."
        )
    # Counted over a whole study, since a label that one step shows would give away the one that another hides.
    of_steps = [each for part in result.parts.values() if (own := subjects_of(part)) for each in own.populations]
    crowds = Crowds(of_steps or subjects.populations)
    labels = Labels(subjects.agents, [each["name"] for each in record_of(result).inputs], crowds)
    is_safe = cache(lambda message: message not in subjects.remarks and not labels.appear_in(message))
    return _anonymised(result, labels, is_safe)


def _anonymised(result: _Result, labels: Labels, is_safe: Callable[[str], bool]) -> _Result:
    changes: Json = {}
    if result.parts:  # before the sentences, which must not name the groups that these hide
        changes["_parts"] = {name: _anonymised(part, labels, is_safe) for name, part in result.parts.items()}
    options = _options(result.options, labels)
    relabel: dict[str, _Relabel] = {
        "id": labels.agents,
        **dict.fromkeys(("scenario", "opposite"), _scenarios(result, options, labels)),
        **dict.fromkeys(options.get("vary", ()), lambda values: values),
        "asset": labels.assets,
        "drivers": lambda names: names.str.replace(r"(?s).+", "agents who are not named here"),
        "reason": lambda texts: texts.replace({text: "Withheld." for text in texts.drop_nulls() if not is_safe(text)}),
    }
    for name, table in result.tables.items():
        stays = {column: _may_stay(result, name, column, labels) for column in _GROUPS if column in table.columns}
        groups: dict[str, _Relabel] = {column: partial(labels.groups, may_stay=rows) for column, rows in stays.items()}
        if name == "joint":
            groups["group"] = lambda whos: whos.replace({who: labels.who(who) for who in whos})
        changes[name] = None if _is_withheld(result, name, stays, labels) else _table(table, relabel | groups)
    record = record_of(result)
    warnings, notes = ([text for text in texts if is_safe(text)] for texts in (record.warnings, record.notes))
    if withheld := len(record.warnings) - len(warnings):
        warnings.append(f"Withheld, for naming agents or files: {counted(withheld, 'warning')}.")
    steps: list[Mapping[str, object]] = [{"step": step["step"]} for step in record.preparation]
    doubts = list(dict.fromkeys(text if is_safe(text) else _DOUBT_WITHHELD for text in record.doubts))
    changes["_record"] = Record(options, record.seed, [], steps, record.data_made_by, warnings, notes, doubts=doubts)
    return replace(result, **changes, _picture=None, _subjects=None)


def _may_stay(result: Result, name: str, column: str, labels: Labels) -> pl.Series:
    """For each row of a table, whether the group in this column keeps its own label."""
    table, options = result.tables[name], result.options
    values, layers = table[column].cast(pl.String), table.get_column("layer", default=None)
    if name in _LENDERS or column == "sector":
        layers = pl.repeat(FIRM if column == "sector" else BANK, table.height, eager=True)

    def formed_by(columns: tuple[str, ...], only: tuple[str, ...] = ()) -> pl.Series:
        return labels.may_stay(values, Grouping(columns, only, with_left_out=name in _LENDERS), layers)

    if column == "receiver":
        return formed_by(labels.columns_in(options["receivers"], ", "))
    if name in (*_LENDERS, "sectors", "sector_losses") and column == "sector":
        return formed_by(("sector",))
    if "by" in table.columns:
        stays = pl.repeat(False, table.height, eager=True)
        for split in table["by"].unique():
            stays |= (table["by"] == split) & formed_by(labels.columns_in(split, "+"))
        return stays
    by = options.get("average_by", options.get("by"))
    return formed_by((by,) if isinstance(by, str) else (), tuple(options.get("only", ())))


def _scenarios_may_stay(names: pl.Series, options: Json, labels: Labels) -> pl.Series:
    return labels.may_stay(names, Grouping((options["by"] or "id",), tuple(options["only"])))


def _is_withheld(result: Result, name: str, stays: Mapping[str, pl.Series], labels: Labels) -> bool:
    """A figure between two groups that are both too small to name is as good as one between two agents."""
    table = result.tables[name]
    if name == "receivers":
        return (~stays["receiver"] & ~_scenarios_may_stay(table["scenario"], result.options, labels)).any()
    if name == "sector_losses":
        return (~stays["sector"] & ~_scenarios_may_stay(table["scenario"], result.options, labels)).any()
    if name in _LENDERS:
        return (~stays["sector"] & ~stays["group"]).any()
    if name == "small_banks":  # its columns are labels: "large", and the rest
        banks = table.join(result.layers.filter(layer=BANK), on="date", nulls_equal=True)
        return (banks["large_banks"] < CROWD).any() or (banks["agents"] < banks["large_banks"] + CROWD).any()
    return name in (*BILATERAL, "reconciliation")


def _options(options: Json, labels: Labels) -> Json:
    shown = {}
    for name, value in options.items():
        if name in _OWN_OPTIONS or not value or isinstance(value, int | float):
            shown[name] = value
        elif name in _WHO_OPTIONS:
            shown[name] = [labels.who(who) for who in value]
        elif name in _SHOCK_OPTIONS:
            shown[name] = [f"{labels.who(who)}:{size}" for who, _, size in (text.rpartition(":") for text in value)]
        elif name == "price_shock":
            parts = (text.rpartition(":") for text in value)
            shown[name] = [
                f"{who if who == 'all' else labels.assets(pl.Series([who]))[0]}:{size}" for who, _, size in parts
            ]
        elif name == "baseline":
            shown[name] = labels.scenarios(pl.Series([value]))[0]
        elif name == "exposure":
            shown[name] = ["withheld"] * len(value)
        elif name == "shift":
            shown[name] = ["own curve" if any(file in text for file in labels.files) else text for text in value]
        else:
            shown[name] = "a table" if name == "scenarios" else None
    return shown | {"anonymise": True}


def _scenarios(result: Result, shown: Json, labels: Labels) -> _Relabel:
    """What a scenario's name is depends on the analysis."""
    if "strategy" in shown:
        return lambda names: names
    if "shift" in shown:
        return lambda names: names.replace(dict(zip(result.options["shift"], shown["shift"], strict=True)))
    if "only" in shown:
        if shown["by"] in (None, "id"):
            return labels.agents
        return lambda names: labels.groups(names, _scenarios_may_stay(names, result.options, labels))
    shocks = shocks_in_words(shown)
    if shown.get("scenarios") or not shocks:
        return labels.scenarios
    return lambda names: names.replace(names.unique(), [listed(shocks, most=4)])


def _table(table: pl.DataFrame, relabel: dict[str, _Relabel]) -> pl.DataFrame:
    table, hidden = table.drop("name", strict=False), []
    for column in table.select(pl.col(pl.String)):
        if column.name not in _OWN_WORDS:
            shown = relabel[column.name](column) if column.name in relabel else column.clear(len(column))
            table = table.with_columns(shown.alias(column.name))
            if column.name != "drivers" and not shown.equals(column):
                hidden.append(column.name)
    return _in_no_order(table, hidden) if hidden and table.height else table


def _in_no_order(table: pl.DataFrame, hidden: list[str]) -> pl.DataFrame:
    """Rows that stood in the order of the input, or of the ids, go in that of their labels. An order that follows from
    the figures stays, since it tells nothing more."""
    blocks = [name for name in _BLOCKS if name in table.select(~pl.selectors.float()).columns and name not in hidden]
    blocks += ["layer"] if "layer" in table.columns and hidden == ["group"] else []

    def within(values: pl.Expr) -> pl.Expr:
        return values.over(blocks) if blocks else values

    keys = [within(pl.col(_PLACE).min())]
    for name in (name for name, kind in table.schema.items() if kind.is_numeric()):
        for figure in (pl.col(name).cast(pl.Float64) * sign for sign in (1, -1)):
            key = figure.round_sig_figs(10).fill_null(float("inf"))
            if table.select(within((key >= key.shift()).all()).all()).item():
                keys.append(key)
                break
    if len(keys) > 1 and "first_round" in table.columns:  # which breaks a ranking's ties
        keys.append(-pl.col("first_round").round_sig_figs(10))
    for name in hidden:
        keys += [pl.col(name).str.replace(r"\d+$", ""), pl.col(name).str.len_bytes(), pl.col(name)]
    return table.with_row_index(_PLACE).sort(keys, nulls_last=True, maintain_order=True).drop(_PLACE)
