"""`knockon.toml`: which files hold which tables, how to prepare them, and default options."""

import tomllib
from collections.abc import Sequence
from typing import Annotated, Literal, cast, get_args, get_type_hints

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from knockon.files.reading.source import Quotes, Scalar, Skipped, Source
from knockon.support.errors import DataError
from knockon.support.options import StoredOptions
from knockon.support.untyped import Json
from knockon.support.wording import did_you_mean, quoted
from knockon.system.dates import DateNumbers

Texts = str | list[str]

_ONE_OR_MORE = ("missing", "codes", "skip_amounts")


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Entry(_Section):
    file: Texts
    columns: dict[str, str] = {}
    keep: dict[str, Scalar | list[Scalar]] = {}
    drop: dict[str, Scalar | list[Scalar]] = {}
    set: dict[str, Scalar] = {}
    scale: dict[str, Annotated[float, Field(gt=0, allow_inf_nan=False)]] = {}
    separator: Annotated[str, Field(pattern=r"^([\t -!#-~]|tab)$")] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    quotes: Quotes | None = None
    member: str | None = None
    sheet: str | None = None
    header_row: Annotated[int, Field(ge=1)] | list[Annotated[int, Field(ge=1)]] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    date_numbers: DateNumbers | None = None
    date_from_name: bool = False
    add_up: bool = False
    missing: Texts = []
    codes: Texts = []
    skip_amounts: Skipped | list[Skipped] = []
    mend_ids: bool | None = None
    rows: Literal["creditor", "debtor"] | None = None
    labels: Literal["agents"] | None = None

    def sources(self) -> list[Source]:
        header = [self.header_row] if isinstance(self.header_row, int) else self.header_row
        options = self.model_dump(exclude={"file", "header_row", "separator", "keep", "drop"})
        options |= {key: [options[key]] for key in _ONE_OR_MORE if isinstance(options[key], str)}
        filters: Json = {
            name: {column: given if isinstance(given, list) else [given] for column, given in wanted.items()}
            for name, wanted in (("keep", self.keep), ("drop", self.drop))
        }
        separator = "\t" if self.separator == "tab" else self.separator
        files = [self.file] if isinstance(self.file, str) else self.file
        return [Source(file, header_rows=header, separator=separator, **filters, **options) for file in files]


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
    prepare: list[Annotated[_Step, Field(discriminator="step")]] = []
    options: _Options = _Options()  # type: ignore[valid-type]

    def defaults(self) -> StoredOptions:
        return cast(StoredOptions, self.model_dump(include={"options"}, exclude_none=True)["options"])


def parse_settings(text: str, name: str) -> Settings:
    try:
        content = tomllib.loads(text)
    except RecursionError as error:
        raise DataError(f"{name} has brackets nested far deeper than any setting needs. Remove them.") from error
    except ValueError as error:
        raise DataError(f"{name} is not valid TOML: {error}.") from error
    # [agents] for [[agents]] is an easy slip, and can mean only one thing.
    content = {key: [part] if isinstance(part, dict) and key != "options" else part for key, part in content.items()}
    try:
        return Settings.model_validate(content)
    except ValidationError as error:
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise DataError(_explain(name, first["loc"], first["type"], first["msg"], first["input"])) from error


def _explain(name: str, path: Sequence[str | int], kind: str, message: str, value: object) -> str:
    section: type[BaseModel] = Settings
    place, keys = name, list(path)
    if len(keys) > 1 and isinstance(keys[1], int):
        place, keys = f"{name}, [[{keys[0]}]] entry {keys[1] + 1}", keys[2:]
        section = Entry
        if path[0] == "prepare" and keys:
            step = keys.pop(0)
            section = next(s for s in get_args(_Step) if step in get_args(s.model_fields["step"].annotation))
    elif len(keys) > 1:
        place, keys, section = f"{name}, [{keys[0]}]", keys[1:], _Options
    key = str(keys[0]) if keys else "step"
    if kind == "extra_forbidden":
        known = list(section.model_fields)
        return f"{place}: unknown key {quoted(key)}.{did_you_mean(key, known) or ' Use ' + ', '.join(known) + '.'}"
    if kind in ("missing", "union_tag_not_found"):
        return f"{place}: the key {quoted(key)} is missing. Add it."
    if key == "format_version":
        return f"{name} has format_version {value!r}, which a later Knockon wrote. Upgrade Knockon."
    return (
        f"{place}: {key} cannot be {quoted(value.get('step', value) if isinstance(value, dict) else value)}. {message}."
    )
