"""`knockon.toml`: which files hold which tables, how to prepare them, and default options."""

import re
import tomllib
from collections.abc import Sequence
from typing import Annotated, Literal, cast, get_args, get_type_hints

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from knockon.files.formats.source import Query, Quotes, Scalar, Skipped, Source
from knockon.support.errors import DataError, OptionError
from knockon.support.kinds import declared, parsed
from knockon.support.options import StoredOptions
from knockon.support.untyped import Json
from knockon.support.validation import flag
from knockon.support.wording import did_you_mean, quoted
from knockon.system.dates import DateNumbers
from knockon.system.schema import EVERY_TABLE

Texts = str | list[str]

_ONE_OR_MORE = ("file", "header_row", "missing", "codes", "skip_amounts")
_FOR_RESULTS = {"decimal", "missing"}  # of the keys for files, those that also apply to what a query gives


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _File(_Section):
    """How to read a file."""

    file: Texts | None = None
    separator: Annotated[str, Field(pattern=r"^([\t -!#-~]|tab)$")] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    quotes: Quotes | None = None
    member: str | None = None
    sheet: str | None = None
    header_row: Annotated[int, Field(ge=1)] | list[Annotated[int, Field(ge=1)]] | None = None
    date_from_name: bool = False
    missing: Texts = []
    codes: Texts = []


class Entry(_File):
    query: str | None = None
    files: dict[str, Texts | _File] = {}
    connection: str | None = None
    columns: dict[str, str] = {}
    keep: dict[str, Scalar | list[Scalar]] = {}
    drop: dict[str, Scalar | list[Scalar]] = {}
    set: dict[str, Scalar] = {}
    scale: dict[str, Annotated[float, Field(allow_inf_nan=False)]] = {}
    date_order: Literal["dmy", "mdy"] | None = None
    date_numbers: DateNumbers | None = None
    add_up: bool = False
    skip_amounts: Skipped | list[Skipped] = []
    mend_ids: bool | None = None
    rows: Literal["creditor", "debtor"] | None = None
    labels: Literal["agents"] | None = None
    cells: Literal["loss", "income", "stress", "default_rate", "rwa_growth", "stop"] | None = None

    def sources(self, name: str) -> list[Source]:
        keys = self.model_dump(exclude={"query", "files", "connection"})
        if self.query is None:
            return _sources(keys)
        shared = {key: keys[key] for key in (*_File.model_fields, "date_order", "date_numbers")}
        views = {"file": _sources(shared)} if self.file else {}
        for view, given in self.files.items():
            own = given.model_dump(exclude_unset=True) if isinstance(given, _File) else {"file": given}
            views[view] = _sources(shared | own)
        return _sources(keys | {"file": name, "query": Query(self.query, views, self.connection)})

    def fault(self) -> str | None:
        """What is wrong with its keys together. It never quotes what may be an address."""
        given = [key for key in ("file", "files", "connection") if getattr(self, key) not in (None, {})]
        named = [each.file if isinstance(each, _File) else each for each in self.files.values()]
        if "://" in str([self.file, named]) or not re.fullmatch(r"[A-Za-z_]\w*", self.connection or "_"):
            return (
                "an address does not belong in this file. Put a database's in an environment variable, and give that "
                'variable\'s name, as in connection = "REGISTER". Download any other file first.'
            )
        if not given or not all(named) or (self.query is not None and self.file == []):
            return 'the key "file" is missing. Add it.'
        if 0 in self.scale.values():
            return "scale cannot be 0. Give the factor that takes the column to the unit of the rest."
        if len(given) > 1:
            return f"it has both {given[0]} and {given[1]}. Keep one."
        if self.query is None and given != ["file"]:
            return f'{given[0]} needs a query. Add query = "select ...".'
        if self.connection and (idle := sorted(self.model_fields_set & _File.model_fields.keys() - _FOR_RESULTS)):
            return f"{idle[0]} is for files, and not for a database. Remove it."
        return None


def _sources(keys: Json) -> list[Source]:
    keys = {key: _as_list(value) if key in _ONE_OR_MORE and value is not None else value for key, value in keys.items()}
    for key in keys.keys() & {"keep", "drop"}:
        keys[key] = {column: _as_list(values) for column, values in keys[key].items()}
    keys["separator"] = "\t" if keys["separator"] == "tab" else keys["separator"]
    files, header_rows = keys.pop("file"), keys.pop("header_row")
    return [Source(file, header_rows=header_rows, has_entry=True, **keys) for file in files]


def _as_list(given: object) -> list[object]:
    return given if isinstance(given, list) else [given]


class _Filter(_Section):
    step: Literal["keep", "drop"]
    who: Texts


class _Consolidate(_Section):
    step: Literal["consolidate"]
    by: str = "group"
    layer: str | None = None
    add: Texts = []


class _Guarantee(_Section):
    step: Literal["guarantee_deposits"]
    amount: float
    changes: dict[str, float] = {}
    exempt: Texts = []


class _ClassifySize(_Section):
    step: Literal["classify_size"]
    column: str = "total_assets"
    shares: list[float] | None = None
    labels: list[str] | None = None


class _Regroup(_Section):
    step: Literal["regroup"]
    groups: dict[str, Texts]
    column: str = "sector"


_Step = _Filter | _Consolidate | _Guarantee | _ClassifySize | _Regroup


# An option that the file leaves out is None.
_fields: Json = {name: (kind | None, None) for name, kind in get_type_hints(StoredOptions).items()}
_Options = create_model("_Options", __base__=_Section, **_fields)


class Settings(_Section):
    format_version: Literal[1] = 1
    agents: list[Entry] = []
    exposures: list[Entry] = []
    trading_book: list[Entry] = []
    curve: list[Entry] = []
    cds: list[Entry] = []
    holdings: list[Entry] = []
    assets: list[Entry] = []
    supplies: list[Entry] = []
    needs: list[Entry] = []
    scenarios: list[Entry] = []
    stressed_curve: list[Entry] = []
    prepare: list[Annotated[_Step, Field(discriminator="step")]] = []
    options: _Options = _Options()  # type: ignore[valid-type]

    def sources(self, table: str) -> list[Source]:
        entries: list[Entry] = getattr(self, table)
        return [each for at, entry in enumerate(entries, 1) for each in entry.sources(f"[[{table}]] entry {at}")]

    def defaults(self) -> StoredOptions:
        return cast(StoredOptions, self.model_dump(include={"options"}, exclude_none=True)["options"])


_LISTS = Settings.model_fields.keys() - {"format_version", "options"}


def parse_settings(text: str, name: str) -> Settings:
    try:
        content = tomllib.loads(text)
    except RecursionError as error:
        raise DataError(f"{name} has brackets nested far deeper than any setting needs. Remove them.") from error
    except ValueError as error:
        hint = " Between double quotes, write each backslash twice." * ("\\" in text)
        raise DataError(f"{name} is not valid TOML: {error}.{hint}") from error
    # [agents] for [[agents]] is an easy slip, and can mean only one thing.
    content = {key: [part] if isinstance(part, dict) and key in _LISTS else part for key, part in content.items()}
    _read_numbers(content.get("options"), name)
    try:
        settings = Settings.model_validate(content)
    except ValidationError as error:
        first = min(
            error.errors(),
            key=lambda each: (
                each["type"] != "extra_forbidden",
                "_File" not in each["loc"] or each["type"] == "model_type",
            ),
        )
        # The validator's own error quotes every value, and one may be an address.
        raise DataError(_explain(name, first["loc"], first["type"], first["msg"], first["input"])) from None
    for table in EVERY_TABLE:
        for number, entry in enumerate(getattr(settings, table), 1):
            if fault := entry.fault():
                raise DataError(f"{name}, [[{table}]] entry {number}: {fault}")
    return settings


def _read_numbers(options: object, name: str) -> None:
    """TOML has no percentages, so a number may be given as text, as on the command line."""
    for key, annotation in StoredOptions.__annotations__.items():
        if isinstance(options, dict) and isinstance(options.get(key), str) and declared(annotation)[0] in (int, float):
            try:
                options[key] = parsed(key, annotation, options[key])
            except OptionError as error:
                raise DataError(f"{name}, [options]: {key}{str(error).removeprefix(flag(key))}") from error


def _explain(name: str, path: Sequence[str | int], kind: str, message: str, value: object) -> str:
    section: type[BaseModel] = Settings
    place, keys = name, list(path)
    if len(keys) > 1 and isinstance(keys[1], int):
        place, keys = f"{name}, [[{keys[0]}]] entry {keys[1] + 1}", keys[2:]
        section = Entry
        if keys[:1] == ["files"] and len(keys) > 3 and keys[2] == _File.__name__:
            place, keys, section = f"{place}, files.{keys[1]}", keys[3:], _File
        if path[0] == "prepare" and keys:
            step = keys.pop(0)
            section = next(s for s in get_args(_Step) if step in get_args(s.model_fields["step"].annotation))
    elif len(keys) > 1:
        place, keys, section = f"{name}, [{keys[0]}]", keys[1:], _Options
    key = str(keys[0]) if keys else "step"
    if kind == "extra_forbidden" and section is not Entry and key in Entry.model_fields:
        return (
            f"{place}: {key} belongs in the entry of one table. Put it under two lines that name the table and its "
            'file: first [[exposures]], and then file = "exposures.csv", or the same for another table.'
        )
    if kind == "extra_forbidden":
        known = list(section.model_fields)
        return f"{place}: unknown key {quoted(key)}.{did_you_mean(key, known) or ' Use ' + ', '.join(known) + '.'}"
    if kind in ("missing", "union_tag_not_found"):
        return f"{place}: the key {quoted(key)} is missing. Add it."
    if key == "connection":
        return f'{place}: connection takes the name of an environment variable, such as "REGISTER".'
    if key == "format_version":
        return f"{name} has format_version {value!r}, which a later Knockon wrote. Upgrade Knockon."
    return (
        f"{place}: {key} cannot be {quoted(value.get('step', value) if isinstance(value, dict) else value)}. {message}."
    )
