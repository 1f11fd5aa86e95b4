"""A setting belongs in an entry of `knockon.toml`. So where a file has none, its remedy says how to start one."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from knockon.files.formats.input_files import shown_name
from knockon.files.formats.source import Source
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, in_toml, listed
from knockon.system.schema import header_key

_Sources = Mapping[str, Sequence[Source]]
_SETTING = re.compile(r"\w = |\bset (encoding|decimal)")


def with_entry(message: str, sources: _Sources) -> str:
    if "knockon.toml" not in message or not _SETTING.search(message):
        return message
    every = ((table, each) for table, entries in sources.items() for each in entries)
    named = [(table, each) for table, each in every if shown_name(each.file) in message]
    if not named:
        return message
    table, source = min(named, key=lambda pair: _mention(message, *pair))
    if source.has_entry:
        return message
    others = [f"[[{other}]]" for other, each in named if other != table and each.file == source.file]
    rest = f" Add the same for {listed(others)}, which that file holds too." if others else ""
    return f"{message} Start that entry with the line [[{table}]], and then file = {in_toml(source.file)}.{rest}"


def _mention(message: str, table: str, source: Source) -> tuple[bool, int, bool]:
    """Least for the file that the remedy names, or else the first in the message. A sheet tells a workbook's apart."""
    name = shown_name(source.file)
    place = max(message.find(f"knockon.toml for {name}"), 0)
    start = message.index(name, place)
    part = header_key(message[start + len(name) :].removeprefix(", sheet"))
    return place == 0, start, not part.startswith(header_key(table))


@contextmanager
def naming_entries(sources: _Sources) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        error.args = (with_entry(str(error), sources),)
        raise


def name_entries(sources: _Sources, remarks: Remarks) -> None:
    remarks.warnings[:] = [with_entry(warning, sources) for warning in remarks.warnings]
