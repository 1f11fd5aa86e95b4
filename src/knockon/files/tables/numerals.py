"""Numbers as people write them. The decimal mark is decided once for a file, from all its numbers."""

import re
from collections.abc import Sequence
from typing import Literal

import polars as pl

from knockon.files.formats.batches import any_in_each, batches, end_to_end
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, quoted, same_goes_for
from knockon.system.table import Doubt, Table
from knockon.system.text import MISSING
from knockon.system.units import CURRENCY

Mark = Literal[".", ","]

_SAMPLE = 500
_OTHER: dict[Mark, Mark] = {".": ",", ",": "."}
MARK_NAMES = {".": "point", ",": "comma"}
_EITHER = r"^-?[1-9]\d{0,2}[.,]\d{3}[%‱]?$"
_CODE = r"^(?:[1-9]|\d{2,4})\.\d\d?$"  # an industry or a version, such as 64.19
CODE_HEADER = re.compile(
    r"(?i)code|c[oó]digo|nace|isic|naics|cnae|cnpj|cpf|account(?!s)|version|(?<![a-z])(id|sic|zip|(no|nr)$)(?![a-z])"
)


def _pattern(mark: Mark) -> str:
    """Thousands are grouped in threes, or in the Indian way, by the other mark, a space or an apostrophe."""
    point, gap = re.escape(mark), f"[{_OTHER[mark]} ']"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+{indian}"
    number = rf"^-?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?[%‱]?$"
    return number.replace(r"\d", "[0-9]")  # which is otherwise any script's digit


def not_a_number(mark: Mark) -> str:
    """It follows a column's name and a cell."""
    return (
        f"is not a number with a decimal {MARK_NAMES[mark]}. Correct it, set decimal in knockon.toml, "
        'or list it there as a marker for no value, with missing = ["..."].'
    )


def tidy(text: pl.Series) -> pl.Series:
    """One spelling for signs and spaces, no currency, and null for the markers of a missing value."""
    if text.str.contains(r"^-?[0-9][0-9.,]*$").all():
        return text
    cell = pl.col("cell")
    plain = cell.str.replace_all(r"[\s\u00a0\u202f\u2009]+", " ").str.replace_all("’", "'").str.strip_chars()
    bare = (
        cell.str.replace_all("[−–]", "-")
        .str.replace(rf"^([-+(]?) ?(?:{CURRENCY}) ?", "${1}")
        .str.replace(rf" ?(?:{CURRENCY})(\)?)$", "${1}")
        .str.replace(r"(?i)(\d) ?bps?(\)?)$", "${1}‱${2}")
        .str.replace(r"^\( ?(.*?) ?\)( ?%)?$", "-${1}${2}")
        .str.replace(r"^([\d.,' ]+)-$", "-${1}")
        .str.replace(r"^\+|^'", "")
        .str.replace(r"^- ", "-")
        .str.replace(" %$", "%")
    )
    # An export may put its percent sign after a marker too.
    known = pl.when(~cell.str.to_lowercase().str.strip_suffix("%").is_in(MISSING)).then(cell)
    frame = text.alias("cell").to_frame().select(plain).select(known).select(bare).select(known)
    return frame.to_series().alias(text.name)


def parse(text: pl.Series, mark: Mark) -> tuple[pl.Series, pl.Series]:
    """The values, and which cells are neither a number nor missing."""
    if mark == ".":
        values = text.cast(pl.Float64, strict=False)
        if values.null_count() == text.null_count():
            return values.fill_nan(None), pl.Series([False])
    text = tidy(text)
    digits = text.str.replace_all(f"[{_OTHER[mark]} '%‱]", "").str.replace(",", ".", literal=True)
    values = digits.cast(pl.Float64, strict=False)
    for sign, power in (("%", 2), ("‱", 4)):
        if (signed := text.str.ends_with(sign)).any():
            # Moving the point in the text keeps 14.25% exactly equal to 0.1425.
            scaled = (digits + f"e-{power}").cast(pl.Float64, strict=False).fill_null(values / 10**power)
            values = scaled.zip_with(signed, values)
    valid = text.str.contains(_pattern(mark)) | text.str.contains(r"(?i)^-?inf(inity)?$")
    values = pl.select(pl.when(valid).then(values).alias(text.name)).to_series()
    return values, values.is_null() & text.is_not_null()


def choose_mark(
    table: Table, numeric: Sequence[str], others: Sequence[str], point_because: str, remarks: Remarks
) -> Mark | None:
    """The mark that some number proves, if any. Other columns are evidence if they hold only numbers, and no codes.

    With no evidence, 1.234 is refused unless `point_because` gives a reason to expect a point.
    """
    frame = table.frame
    for part in (frame.head(_SAMPLE), frame):
        proofs = {mark: found for mark in _OTHER if (found := proof(part, numeric, mark)) is not None}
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
    witnesses = [name for name in others if not CODE_HEADER.search(name)]
    sample = frame.head(_SAMPLE)
    shown = {mark for names in batches(witnesses, sample.height) for mark in _shown_by(sample, names, bool(doubtful))}
    if len(shown) == 1:
        return shown.pop()
    for name, rows in doubtful.items():
        if (doubt := _doubt(table, frame[name], rows, point_because)).is_fault:
            raise DataError(doubt.message)
        remarks.warn(doubt.message)
    return None


def doubt_of_mark(table: Table, text: pl.Series, point_because: str) -> Doubt | None:
    """For a column that is not the table's own, where the rest of the file shows no mark."""
    if not (rows := text.str.contains(_EITHER)).any() or proof(text.to_frame(), [text.name], "."):
        return None
    return _doubt(table, text, rows, point_because)


def _doubt(table: Table, text: pl.Series, rows: pl.Series, point_because: str) -> Doubt:
    row = rows.arg_true()[0]
    cell = f"{table.place(row)}: {text.name} {quoted(text[row])}"
    if point_because and not text.str.contains(",", literal=True).any():
        remedy = 'If the point marks thousands, set decimal = "," in knockon.toml.'
        return Doubt(text.name, f"{cell} is read with a decimal point, since {point_because}. {remedy}", is_fault=False)
    return Doubt(
        text.name,
        f"{cell} could have a decimal mark or a thousands separator, and no other number in the file shows which. "
        f'Set decimal = "." or decimal = "," in knockon.toml.{same_goes_for(int(rows.sum()) - 1, "row")}',
    )


def _shown_by(sample: pl.DataFrame, names: Sequence[str], beware_codes: bool) -> list[Mark]:
    """The marks that these columns prove, if they are numbers all through."""
    text, shown = tidy(end_to_end(sample, names)), []
    pointed = text.str.contains(".", literal=True) & ~text.str.contains(_EITHER)
    may_be_codes = any_in_each(pointed, names) & ~any_in_each(pointed & ~text.str.contains(_CODE), names)
    for mark, other in _OTHER.items():
        fits = text.str.contains(_pattern(mark))
        proves = any_in_each(fits & ~text.str.contains(_pattern(other)), names) & ~any_in_each(~fits, names)
        if (proves & ~(may_be_codes & beware_codes)).any():
            shown.append(mark)
    return shown


def _with_marks(text: pl.Series) -> pl.Series:
    """Tidied, unless there is plainly no mark to find: tidying millions of integers would be wasted."""
    return tidy(text) if text.str.contains_any([".", ","]).any() else text.clear()


def _is_plain(text: pl.Series) -> bool:
    return text.cast(pl.Float64, strict=False).null_count() == text.null_count()


def proof(frame: pl.DataFrame, names: Sequence[str], mark: Mark) -> tuple[str, int] | None:
    """The column and row of a number that can be read with this mark only."""
    for name in names:
        if not frame[name].str.contains_any([".", ","]).any() or (mark == "," and _is_plain(frame[name])):
            continue
        text = tidy(frame[name])
        proves = text.str.contains(_pattern(mark)) & ~text.str.contains(_pattern(_OTHER[mark]))
        if proves.any():
            return name, proves.arg_true()[0]
    return None
