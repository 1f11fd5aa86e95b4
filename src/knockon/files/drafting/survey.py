"""Looking through a folder that has no settings: which table each file may be, and which column is which."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import polars as pl

from knockon.files.folders.record import RECORD, read_record
from knockon.files.formats.detection import DATA_ENDINGS, WORKBOOKS, table_key
from knockon.files.formats.grid import FIGURE
from knockon.files.formats.headed import Headed
from knockon.files.formats.input_files import Files, is_incidental, shown_name
from knockon.files.formats.layout import corner_side
from knockon.files.formats.source import Source
from knockon.files.tables.dates_in_names import as_pattern
from knockon.files.tables.plain_frames import Use, View, names_a_date, names_an_id, read_view
from knockon.files.tables.text_dates import are_mostly_dates
from knockon.support.errors import DataError, KnockonError
from knockon.support.wording import Remarks
from knockon.system.dates import looks_like_date
from knockon.system.headers import match_headers
from knockon.system.repeats import names_a_loan
from knockon.system.schema import SCENARIOS, TABLES, TableSpec, header_key
from knockon.system.table import Table
from knockon.system.text import as_text
from knockon.system.types import is_plain, plain_column

_PARQUET_ROWS = 200_000
_SAMPLE = 300
_KNOWN = {each for spec in TABLES.values() for name in spec.columns for each in (name, *spec.synonyms_of(name))}
_KNOWN_KEYS = set(map(header_key, _KNOWN))
_ALSO_IDS = re.compile(r"(?i)(?<![a-z])cert(ificate)?(?![a-z])|rssd|ticker|swift|^bic$")
_OF_LOSSES = re.compile(r"scenario|loss|stress")
BALANCES = {"buffer", "equity", "capital", "total_assets", "rwa", "interbank_claims", "loans_to_firms"}
_EITHER_WAY = {"from", "to", "source", "target"}


@dataclass
class Sighting:
    """Files that are read in the same way, such as one for each date."""

    sources: list[Source]
    view: View | None = None  # of the first; None if it cannot be read
    problems: list[str] = field(default_factory=list)
    table: str | None = None
    columns: dict[str, str] = field(default_factory=dict)  # our name, and the file's header
    guessed: dict[str, str] = field(default_factory=dict)  # for some of those, the evidence
    doubt: str | None = None  # a question, if it may not belong in the table at all

    @property
    def name(self) -> str:
        return self.sources[0].file if self.view is None else self.view.table.name

    @property
    def is_bare_matrix(self) -> bool:
        """A square of figures, under one row of labels or under its own first row."""
        cells = self.cells
        is_square = cells.width > 1 and cells.width - cells.height in (0, 1)
        heads = [] if self.view is None else self.view.headed.heads
        is_unnamed = not _KNOWN_KEYS & set(map(header_key, heads))
        is_headed_so = cells.width == cells.height or all(map(FIGURE.fullmatch, heads))
        return is_square and is_unnamed and is_headed_so and all(kind.is_numeric() for kind in cells.dtypes)

    @property
    def cells(self) -> pl.DataFrame:
        return pl.DataFrame() if self.view is None else self.view.table.data

    @property
    def is_matrix(self) -> bool:
        """Its rows are labelled as some of its columns are, or its corner says so."""
        if (cells := self.cells).width < 2:
            return False
        labels = set(as_text(cells[:, 0].head(_SAMPLE)))
        return bool(corner_side(cells.columns[0])) or (
            len(labels & set(cells.columns[1:])) > 1 and not self.is_bare_matrix
        )

    @property
    def is_wide(self) -> bool:
        """It has the one id of a table that may have a column for each maturity or asset."""
        return self.table in ("trading_book", "holdings") and set(self.columns) - {"date"} == {"agent"}


def survey(files: Files) -> list[Sighting]:
    alike: dict[object, Sighting] = {}
    for source, failure in _sources(files):
        sighting = Sighting([source], problems=[failure]) if failure else _look_at(files, source)
        key: tuple[object, ...] = (source.file, source.sheet, source.member)
        if (view := sighting.view) is not None:
            _recognise(sighting, view)
            form = (sighting.table, *sighting.columns.items(), view.headed.separator, view.mark, *sighting.problems)
            key = (as_pattern(source.file), *key[1:], *form)
        if (first := alike.setdefault(key, sighting)) is not sighting:
            first.sources.append(source)
    return list(alike.values())


def _sources(files: Files) -> Iterator[tuple[Source, str | None]]:
    """Each file, sheet or member that may be a table, or why it cannot be opened."""
    for path in sorted(files.folder.iterdir()):
        name = path.name
        if is_incidental(name) or name == RECORD or name != shown_name(name):
            continue
        try:
            if path.is_dir():
                if read_record(path) is None and next(path.rglob("*.parquet"), None):
                    yield Source(name), None
            elif name.lower().endswith(WORKBOOKS):
                sheets = files.workbook(name, name, files.content(name)).sheets
                yield from ((Source(name, sheet=sheet if sheets[1:] else None), None) for sheet in sheets)
            elif name.lower().endswith(".zip") and (archive := files.archive(name, files.content(name))):
                members = (each for each in archive.members if each.lower().endswith(DATA_ENDINGS))
                yield from ((Source(name, member=member), None) for member in members)
            elif name.lower().endswith(DATA_ENDINGS):
                yield Source(name), None
        except (KnockonError, OSError) as error:
            yield Source(name), str(error)


def _look_at(files: Files, source: Source) -> Sighting:
    sighting, remarks = Sighting([source]), Remarks()
    # If only the decimal mark is in doubt, the rest can still be found.
    for attempt in (source, replace(source, decimal=".")):
        try:
            sighting.view = _parquet_head(files, source) or read_view(files, "", attempt, Use(_KNOWN), remarks)
            break
        except (KnockonError, OSError) as error:
            sighting.problems = sighting.problems or [str(error)]
    sighting.problems += remarks.warnings
    return sighting


def _parquet_head(files: Files, source: Source) -> View | None:
    """A register may be larger than memory."""
    path = files.folder / source.file
    if path.is_dir() or files.is_plain_parquet(source.file):
        with suppress(pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
            head = pl.scan_parquet(path, glob=False).head(_PARQUET_ROWS).collect()
            frame = pl.DataFrame([column for column in map(plain_column, head) if is_plain(column.dtype)])
            table = Table.of(frame, source.file)
            return View(table, {}, {}, Headed(table, [[header] for header in frame.columns]))
    return None


def _matched(spec: TableSpec, view: View) -> dict[str, str]:
    headers = view.table.columns
    labels = view.headed.labels if len(view.headed.labels) == len(headers) else [[header] for header in headers]
    try:
        found = match_headers(spec, labels, view.table.name, Remarks())
    except DataError:  # two columns could be one thing, so it is left as a question
        found = {at: header for at, header in enumerate(headers) if header in spec.columns}
    return {name: headers[position] for position, name in sorted(found.items())}


def _recognise(sighting: Sighting, view: View) -> None:
    source, cells = sighting.sources[0], sighting.cells
    matches = {name: _matched(spec, view) for name, spec in TABLES.items()}
    called = table_key(source.sheet or source.member or source.file)
    named = [name for name in TABLES if header_key(name) in called]
    fitting = [name for name, spec in TABLES.items() if set(spec.required) <= set(matches[name])]
    if "assets" in fitting and not {"depth", "volatility"} & set(matches["assets"]):
        fitting.remove("assets")
    fitting.sort(key=lambda name: (name not in named, -len(TABLES[name].required), name != "assets"))
    own = _matched(SCENARIOS, view)
    has_figure, is_sheet = not own.keys().isdisjoint(SCENARIOS.either), not BALANCES.isdisjoint(matches["agents"])
    if "who" in own and ("scenario" in own or (_OF_LOSSES.search(called) and not is_sheet)):
        sighting.table, sighting.columns = "scenarios", own
        if "scenario" not in own or not has_figure:
            sighting.doubt = f"Does {sighting.name} hold each agent's losses in your scenarios?"
        return
    is_pairs = {"creditor", "debtor"} & set(matches["exposures"]) or len(
        _EITHER_WAY & set(map(header_key, cells.columns))
    ) > 1
    is_pairs = is_pairs or (any(map(names_a_loan, cells.columns)) and not is_sheet)
    if called in map(header_key, named):
        sighting.table = next(name for name in named if header_key(name) == called)
    elif sighting.is_matrix or sighting.is_bare_matrix or (is_pairs and set(fitting) <= {"agents"}):
        sighting.table = "exposures"
    else:
        sighting.table = next(iter([*fitting, *(name for name in named if name != "assets")]), "agents")
    sighting.columns = {} if sighting.is_matrix else matches[sighting.table]
    if sighting.table == "agents":  # the reader finds the others' dates, by whether they agree with these
        if "date" not in sighting.columns and (date := _date_column(cells)):
            sighting.columns["date"], sighting.guessed["date"] = date, "its header and its cells are those of dates"
        _find_id(sighting, is_named="agents" in named)


def _date_column(cells: pl.DataFrame) -> str | None:
    def holds_dates(column: pl.Series) -> bool:
        dates = as_text(column.unique()).drop_nulls()
        is_repeated = len(dates) == 1 or 2 * len(dates) <= len(column)  # unlike a year of founding
        return is_repeated and not column.has_nulls() and all(map(looks_like_date, dates.head(_SAMPLE)))

    found = [column.name for column in cells if names_a_date(column.name) and holds_dates(column)]
    return found[0] if len(found) == 1 else None


def distinguishing(sighting: Sighting) -> list[str]:
    """The columns of text or whole numbers that tell every row of a date from the others."""
    cells, dated = sighting.cells, [header for name, header in sighting.columns.items() if name == "date"]
    taken = {header for name, header in sighting.columns.items() if name not in ("id", "name")}

    def may_be_ids(column: pl.Series) -> bool:
        if column.dtype == pl.String:
            return not are_mostly_dates(column)
        return column.dtype.is_integer() or (column.dtype.is_numeric() and names_an_id(column.name))

    columns = (each for each in cells if each.name not in taken and not each.has_nulls() and may_be_ids(each))
    return [each.name for each in columns if not cells[[each.name, *dated]].is_duplicated().any()]


def _find_id(sighting: Sighting, is_named: bool) -> None:
    """One whose header does not say so is left as a question."""
    candidates = distinguishing(sighting)
    if sighting.columns.get("id") in candidates or ("id" in sighting.columns and is_named):
        return
    sighting.columns.pop("id", None)
    likely = [header for header in candidates if names_an_id(header) or _ALSO_IDS.search(header)]
    if len(likely) == 1:
        sighting.columns = {"id": likely[0]} | sighting.columns
        sighting.guessed["id"] = "its header is that of a code, and it is different in every row of a date"
    elif not is_named and BALANCES.isdisjoint(sighting.columns):
        has_text = any(sighting.cells[header].dtype == pl.String for header in candidates)
        sighting.table = sighting.table if likely or has_text else None
