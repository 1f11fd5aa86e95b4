"""A first `knockon.toml`, with the questions that the files do not settle."""

import os
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from knockon.files.drafting.doubts import is_whole, raise_doubts, read_as_it_is
from knockon.files.drafting.survey import Sighting, distinguishing, survey
from knockon.files.formats.input_files import Files
from knockon.files.formats.layout import corner_side
from knockon.files.settings.sources import SETTINGS
from knockon.files.tables.dates_in_names import as_pattern, stamp
from knockon.support.errors import DataError, DiskError, OutputError
from knockon.support.kinds import Folder
from knockon.support.wording import in_toml, listed, printable, quoted
from knockon.system.schema import EVERY_TABLE

_WIDTH = 118
_MOST_LISTED = 40
_MEANINGS = {
    "id": "identifies each bank or firm",
    "creditor": "has the lender",
    "debtor": "has the borrower",
    "amount": "has the amount",
}


@dataclass
class _Draft:
    lines: list[str] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)

    def say(self, text: str) -> None:
        text = printable(text)
        self.lines += textwrap.wrap(text, _WIDTH, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False)

    def ask(self, question: str) -> None:
        self.questions.append(question)
        self.say(f"QUESTION: {question}")


def init(folder: Folder) -> list[str]:
    """Look at a folder's files, and write a first knockon.toml for them.

    It never replaces one. Returns the questions that it could not settle, which are also in the file.

    Args:
        folder: The folder that holds your files.
    """
    folder = Path(folder).expanduser()
    if not os.path.isdir(folder):  # noqa: PTH112  # which raises nothing, whatever the name
        raise DataError(f"There is no folder {quoted(folder)}. Give the one that holds your files.")
    if existing := [path for path in folder.iterdir() if path.name.lower() == SETTINGS]:
        raise OutputError(f"{quoted(existing[0])} is there already, and is never replaced. Move it to get a new one.")
    if not (sightings := survey(Files(folder))):
        raise DataError(f"{quoted(folder)} holds no file that could be a table. Put your files in it first.")
    draft, read = _Draft(), read_as_it_is(folder)
    raise_doubts(sightings, read)
    draft.say("Drafted by knockon init. Answer each QUESTION, and then run knockon check on this folder.")
    for question in _about_the_whole(sightings):
        draft.ask(question)
    for table, file in read.files.items():
        draft.lines += ["", f"[[{table}]]", f"file = {in_toml(file)}"]
        for sighting in (each for each in sightings if each.name in read.parts and each.table == table):
            _tell_other_columns(draft, sighting)
    order = [*EVERY_TABLE, None]
    for sighting in sorted(sightings, key=lambda each: order.index(each.table)):
        if sighting.name not in read.parts:
            draft.lines.append("")
            _add_entry(draft, sighting, folder)
    _add_options(draft, is_whole(read, sightings))
    _write_new(folder / SETTINGS, "\n".join(draft.lines) + "\n")
    return draft.questions


def _add_options(draft: _Draft, gives_a_result: bool) -> None:
    draft.lines += ["", "[options]"]
    draft.say(
        "A supervisor's assumptions: 55% recovered, claims on banks valued by their chance of default, and failure at "
        "4.5% of risk-weighted assets. Without them you get the severe model of the papers."
    )
    if gives_a_result:
        draft.ask(
            "Do you want a supervisor's assumptions, as is best for money and capital ratios? They would change the "
            "results that this folder gives today. If so, remove the # before preset."
        )
    draft.lines += ["# " * gives_a_result + 'preset = "supervisory"', '# unit = "EUR million"']


def _write_new(path: Path, text: str) -> None:
    try:
        file = path.open("x", encoding="utf-8", errors="replace")
    except OSError as error:
        raise OutputError(f"{quoted(path)} cannot be made: {error.strerror}. Check the folder's rights.") from error
    try:
        with file:
            file.write(text)
    except OSError as error:
        path.unlink()
        raise DiskError(f"{quoted(path)} could not be written: {error.strerror}. Free some space.") from error


def _about_the_whole(sightings: Sequence[Sighting]) -> Iterator[str]:
    tables = {each.table for each in sightings}
    known = {name for each in sightings if each.table == "agents" for name in each.columns}
    if "agents" not in tables:
        yield "Where are the balance sheets? Knockon needs an entry [[agents]], with an id and equity for each bank."
    else:
        if not known & {"buffer", "equity", "capital"}:
            yield 'Which column has the equity or capital that absorbs losses? Add equity = "..." to its columns.'
        if not known & {"total_assets", "value"}:
            yield 'Which column has total assets, by which each is weighed? Add total_assets = "..." to its columns.'
        if "layer" not in known:
            yield (
                'Is every row a bank? If not, add layer = "..." to columns, set = { layer = "firm" } to an entry, or '
                'keep = { "COLUMN" = ["VALUE"] } to take only some rows.'
            )
    if "exposures" not in tables and not known & {"interbank_claims", "loans_to_firms"}:
        yield (
            "Who owes whom? No file looks like a list of loans. Add an entry [[exposures]]; or name the columns "
            "interbank_claims and interbank_debts of [[agents]], from which knockon reconstruct estimates them."
        )


def _add_entry(draft: _Draft, sighting: Sighting, folder: Path) -> None:
    """One that could not work yet, or that may not be wanted, is written as a comment."""
    doubts = {} if sighting.view is None else sighting.view.doubts
    for problem in [*sighting.problems, *(doubts[header] for header in sighting.columns.values() if header in doubts)]:
        draft.ask(f"How is {sighting.sources[0].file} to be read? {problem}")
    if sighting.view is None:
        return
    _tell_other_columns(draft, sighting)
    for column, why in sighting.guessed.items():
        draft.say(f"{in_toml(sighting.columns[column])} is taken for the {column}, since {why}.")
    keys = dict(_reading_keys(sighting, folder))
    questions = list(_open_questions(sighting, keys))
    if sighting.doubt:
        questions.insert(0, f"{sighting.doubt} If so, remove the # signs below.")
    for question in questions:
        draft.ask(question)
    lines = [f"[[{sighting.table or 'exposures'}]]", *(f"{key} = {value}" for key, value in keys.items())]
    draft.lines += [f"# {line}" for line in lines] if questions else lines


def _tell_other_columns(draft: _Draft, sighting: Sighting) -> None:
    if sighting.is_matrix or sighting.is_bare_matrix:
        return
    unused = [column for column in sighting.cells if column.name not in sighting.columns.values()]
    for kind, is_numeric in (("numbers", True), ("text or dates", False)):
        if headers := [in_toml(column.name) for column in unused if column.dtype.is_numeric() == is_numeric]:
            draft.say(f"Other columns of {kind} in {sighting.name}: {listed(headers, most=_MOST_LISTED)}.")


def _reading_keys(sighting: Sighting, folder: Path) -> Iterator[tuple[str, str]]:
    source, names = sighting.sources[0], [each.file for each in sighting.sources]
    pattern = as_pattern(source.file)
    if names[1:] and sorted(path.name for path in folder.glob(pattern)) != names:
        yield "file", f"[{', '.join(map(in_toml, names))}]"
    else:
        yield "file", in_toml(pattern if names[1:] else source.file)
    yield from ((key, in_toml(value)) for key in ("member", "sheet") if (value := getattr(source, key)))
    if sighting.view is not None and (separator := sighting.view.headed.separator) not in (None, ","):
        yield "separator", in_toml("tab" if separator == "\t" else str(separator))
    if sighting.view is not None and sighting.view.mark == ",":
        yield "decimal", '","'
    if "date" not in sighting.columns and len(set(map(stamp, names))) > 1:
        yield "date_from_name", "true"


def _open_questions(sighting: Sighting, keys: dict[str, str]) -> Iterator[str]:
    """With a place for each answer put among the keys."""
    renamed = {column: header for column, header in sighting.columns.items() if column != header}
    name, then = sighting.name, "Fill that in below, and remove the # signs."
    if sighting.table is None:
        keys["query"] = '"select ... as creditor, ... as debtor, sum(...) as amount from file where ... group by all"'
        yield f"What does {name} hold? No column tells its rows apart, so it may need a query. {then}"
        return
    if sighting.is_matrix or sighting.is_bare_matrix:
        if corner_side(sighting.cells.columns[0]) is None:
            keys["rows"] = '"..."'
            yield f'Do the rows of {name} lend ("creditor") or borrow ("debtor")? {then}'
        if sighting.is_bare_matrix:
            keys["labels"] = '"agents"'
            yield f"The rows of {name} have no labels. Are they in the order of its columns' labels, or of the agents?"
    elif not sighting.is_wide and sighting.table != "scenarios":
        lacking = [column for column in EVERY_TABLE[sighting.table].required if column not in sighting.columns]
        renamed |= dict.fromkeys(lacking, "...")
        if lacking:
            wanted = ", and which ".join(_MEANINGS.get(column, f"has the {column}") for column in lacking)
            choices = distinguishing(sighting) if lacking == ["id"] else []
            renamed |= {"id": choices[0]} if len(choices) == 1 else {}
            hint = f" It could be {' or '.join(map(in_toml, choices[:5]))}." if choices else ""
            yield f"Which column of {name} {wanted}?{hint} {then}"
    if renamed:
        keys["columns"] = "{ " + ", ".join(f"{column} = {in_toml(header)}" for column, header in renamed.items()) + " }"
