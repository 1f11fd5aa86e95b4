"""Numbers as people write them. The decimal mark is decided once for a file, from all its numbers."""

import re
from collections.abc import Sequence
from typing import Literal

import polars as pl

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, quoted
from knockon.system.table import Table

Mark = Literal[".", ","]

MISSING = ("", "-", "--", "–", "—", ".", "..", "...", "…", ":", "na", "n/a", "n.a.", "#n/a", "<na>", "ni", "nd", "n/d",
           "n.d.", "nan", "null", "none", "\\n")  # fmt: skip
_SAMPLE = 500
_CURRENCY = r"(?:US|R|A|C)?\$|[€£¥]|USD|EUR|GBP|BRL|CHF|JPY"
_OTHER: dict[Mark, Mark] = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_EITHER = r"^-?[1-9]\d{0,2}[.,]\d{3}%?$"


def _pattern(mark: Mark) -> str:
    """Thousands are grouped in threes, or in the Indian way, by the other mark, a space or an apostrophe."""
    point, gap = re.escape(mark), f"[{_OTHER[mark]} ']"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+{indian}"
    return rf"^-?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?%?$"


def tidy(text: pl.Series, missing: Sequence[str] = ()) -> pl.Series:
    """One spelling for signs and spaces, no currency, and null for the markers of a missing value."""
    cell = pl.col("cell")
    plain = cell.str.replace_all(r"[\s\u00a0\u202f\u2009]+", " ").str.replace_all("’", "'").str.strip_chars()
    bare = (
        cell.str.replace_all("[−–]", "-")
        .str.replace(rf"^([-+(]?) ?(?:{_CURRENCY}) ?", "${1}")
        .str.replace(rf" ?(?:{_CURRENCY})(\)?)$", "${1}")
        .str.replace(r"^\( ?(.*?) ?\)( ?%)?$", "-${1}${2}")
        .str.replace(r"^([\d.,' ]+)-$", "-${1}")
        .str.replace(r"^\+|^'", "")
        .str.replace(r"^- ", "-")
        .str.replace(" %$", "%")
    )
    markers = [*MISSING, *(marker.strip().lower() for marker in missing)]
    known = pl.when(~cell.str.to_lowercase().is_in(markers)).then(cell)
    frame = text.alias("cell").to_frame().select(plain).select(known).select(bare).select(known)
    return frame.to_series().alias(text.name)


def parse(text: pl.Series, mark: Mark, missing: Sequence[str] = ()) -> tuple[pl.Series, pl.Series]:
    """The values, and which cells are neither a number nor missing."""
    if mark == "." and not missing:
        values = text.cast(pl.Float64, strict=False)
        if values.null_count() == text.null_count():
            return values, pl.Series([False])
    text = tidy(text, missing)
    digits = text.str.replace_all(f"[{_OTHER[mark]} '%]", "").str.replace(",", ".", literal=True)
    percent = text.str.ends_with("%")
    # Moving the point in the text keeps 14.25% exactly equal to 0.1425.
    scaled = (digits + "e-2").cast(pl.Float64, strict=False).fill_null(digits.cast(pl.Float64, strict=False) / 100)
    values = scaled.zip_with(percent, digits.cast(pl.Float64, strict=False))
    valid = text.str.contains(_pattern(mark)) | text.str.contains(r"(?i)^-?inf(inity)?$")
    return pl.select(pl.when(valid).then(values).alias(text.name)).to_series(), ~valid.fill_null(True)


def choose_mark(
    table: Table, numeric: Sequence[str], others: Sequence[str], separator: str | None, remarks: Remarks
) -> Mark:
    """The mark that some number proves. Other columns count as evidence if they hold only numbers."""
    frame = table.frame
    for part in (frame.head(_SAMPLE), frame):
        proofs = {mark: proof for mark in _OTHER if (proof := _proof(part, numeric, mark)) is not None}
        if len(proofs) == 2:
            (first, row), (second, other_row) = proofs.values()
            raise DataError(
                f"{table.place(row)} has {first} {quoted(frame[first][row])}, with a decimal point, but "
                f"{table.place(other_row)} has {second} {quoted(frame[second][other_row])}, with a decimal comma. "
                "Write all numbers in one way."
            )
        if proofs:
            return next(iter(proofs))
    doubtful = {name: rows for name in numeric if (rows := _with_marks(frame[name]).str.contains(_EITHER)).any()}
    sample = frame.head(_SAMPLE)
    shown = [
        mark
        for mark in _OTHER
        if _proof(sample, [name for name in others if not parse(sample[name], mark)[1].any()], mark) is not None
    ]
    # Beside semicolons, 10.1 in some other column is as likely to be an industry code as a number.
    if len(shown) == 1 and not (doubtful and separator == ";" and shown == ["."]):
        return shown[0]
    for name, rows in doubtful.items():
        if separator == "," and not frame[name].str.contains(",", literal=True).any():
            row = rows.arg_true()[0]
            remarks.warn(
                f"{table.place(row)}: {name} {quoted(frame[name][row])} is read with a decimal point, since commas "
                'separate the columns. If the point marks thousands, set decimal = "," in knockon.toml.'
            )
        else:
            table.refuse(
                rows,
                name,
                "could have a decimal mark or a thousands separator, and no other number in the file shows which. "
                'Set decimal = "." or decimal = "," in knockon.toml.',
            )
    return "."


def read_numbers(table: Table, name: str, mark: Mark, missing: Sequence[str]) -> pl.Series:
    values, bad = parse(table.frame[name], mark, missing)
    table.refuse(
        bad,
        name,
        f"is not a number with a decimal {_MARK_NAMES[mark]}. Correct it, set decimal in knockon.toml, "
        'or list it there as a marker for no value, with missing = ["..."].',
    )
    return values


def _with_marks(text: pl.Series) -> pl.Series:
    """Tidied, unless there is plainly no mark to find: tidying millions of integers would be wasted."""
    return tidy(text) if text.str.contains_any([".", ","]).any() else text.clear()


def _is_plain(text: pl.Series) -> bool:
    return text.cast(pl.Float64, strict=False).null_count() == text.null_count()


def _proof(frame: pl.DataFrame, names: Sequence[str], mark: Mark) -> tuple[str, int] | None:
    """The column and row of a number that can be read with this mark only."""
    for name in names:
        if not frame[name].str.contains_any([".", ","]).any() or (mark == "," and _is_plain(frame[name])):
            continue
        text = tidy(frame[name])
        proves = text.str.contains(_pattern(mark)) & ~text.str.contains(_pattern(_OTHER[mark]))
        if proves.any():
            return name, proves.arg_true()[0]
    return None
