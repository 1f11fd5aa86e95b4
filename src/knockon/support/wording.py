"""Small helpers for messages."""

import datetime as dt
import difflib
import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import PurePath

_LONGEST_VALUE = 80


def quoted(value: object) -> str:
    text = str(value)
    if isinstance(value, PurePath):  # whose end says most
        return f'"{text}"' if len(text) <= 3 * _LONGEST_VALUE else f'"…{text[-3 * _LONGEST_VALUE :]}"'
    return f'"{text}"' if len(text) <= _LONGEST_VALUE else f'"{text[:_LONGEST_VALUE]}…"'


def in_toml(text: str) -> str:
    """As a value or a key that can be pasted into `knockon.toml`, whatever quotes or backslashes it holds."""
    written = json.dumps(text, ensure_ascii=False)
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08x}" for letter in written)


def in_shell(word: str) -> str:
    """As one word of a command line. Double quotes also serve on Windows."""
    if re.fullmatch(r"[\w=.,:+/-]+", word):
        return word
    return "'" + word.replace("'", "'\\''") + "'" if re.search(r'["$`\\!]', word) else f'"{word}"'


def printable(text: str) -> str:
    """With a space for each line break or control character."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, it leaves names as they are."""
    return f"{text[0].upper()}{text[1:]}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(values: Sequence[object], total: int | None = None, most: int = 10) -> str:
    """ "a, b and c", or "a, b and 7 more". `total` is the full count if `values` is only the start."""
    shown = [str(value) for value in values[:most]]
    rest = (len(values) if total is None else total) - len(shown)
    if rest > 0:
        shown.append(f"{rest:,} more")
    return " and ".join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)


def same_goes_for(others: int, noun: str) -> str:
    """A sentence to append to a fault that is named once, or nothing."""
    return f" The same goes for {counted(others, f'other {noun}')}." if others else ""


def did_you_mean(value: str, choices: Iterable[str]) -> str:
    """A sentence to append, or nothing."""
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(value.casefold()[:200], list(folded), n=1, cutoff=0.7)
    return f" Did you mean {quoted(folded[close[0]])}?" if close else ""


@dataclass
class Remarks:
    """What the user must be told. A warning may call for action; a note says what was done."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # those of the warnings which say that amounts may be far out

    def warn(self, message: str, doubts_amounts: bool = False) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
        if doubts_amounts and message not in self.doubts:
            self.doubts.append(message)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def add(self, other: "Remarks") -> None:
        for message in other.warnings:
            self.warn(message, message in other.doubts)
        for message in other.notes:
            self.note(message)

    def reword(self, amend: Callable[[str], str]) -> None:
        """Its warnings."""
        for messages in (self.warnings, self.doubts):
            messages[:] = dict.fromkeys(map(amend, messages))

    def copy(self) -> "Remarks":
        return Remarks(list(self.warnings), list(self.notes), list(self.doubts))

    def add_dated(self, by_date: Sequence[tuple[dt.date | None, "Remarks"]]) -> None:
        """Add each date's remarks. One that does not hold at every date says at which it does."""
        for kind, add in (
            ("warnings", self.warn),
            ("notes", self.note),
            ("doubts", partial(self.warn, doubts_amounts=True)),
        ):
            dates: dict[str, list[dt.date | None]] = {}
            for date, remarks in by_date:
                for message in getattr(remarks, kind):
                    dates.setdefault(message, []).append(date)
            for message, when in dates.items():
                add(message if len(when) == len(by_date) else f"At {listed(when, most=4)}: {message}")
