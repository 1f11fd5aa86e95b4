"""A setting belongs in an entry of `knockon.toml`. So where a file has none, its remedy says how to start one."""

import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath

from knockon.files.formats.input_files import shown_name
from knockon.files.formats.source import Source
from knockon.support.wording import in_toml, listed
from knockon.system.schema import header_key

_Sources = Mapping[str, Sequence[Source]]
_START = "Start that entry with the line"
_SETTING = re.compile(r"\w = |\bset (encoding|decimal)")


def with_entry(sources: _Sources, message: str, folder: str = "") -> str:
    """`folder` is where the files are, as seen from `knockon.toml`."""
    if "knockon.toml" not in message or not _SETTING.search(message) or _START in message:
        return message
    every = ((table, each) for table, entries in sources.items() for each in entries)
    named = [(table, each) for table, each in every if shown_name(each.file) in message]
    if not named:
        return message
    table, source = min(named, key=lambda pair: _mention(message, *pair))
    if source.has_entry:
        return message
    file = PurePath(folder, source.file).as_posix()
    others = [f"[[{other}]]" for other, each in named if other != table and each.file == source.file]
    rest = f" Add the same for {listed(others)}, which that file holds too." if others else ""
    return f"{message} {_START} [[{table}]], and then file = {in_toml(file)}.{rest}"


def _mention(message: str, table: str, source: Source) -> tuple[bool, int, bool]:
    """Least for the file that the remedy names, or else the first in the message. A sheet tells a workbook's apart."""
    name = shown_name(source.file)
    place = max(message.find(f"knockon.toml for {name}"), 0)
    start = message.index(name, place)
    part = header_key(message[start + len(name) :].removeprefix(", sheet"))
    return place == 0, start, not part.startswith(header_key(table))
