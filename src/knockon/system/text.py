"""Text in one spelling, so that what looks the same is the same."""

import re
import unicodedata

import polars as pl

from knockon.support.wording import Remarks, counted, in_toml, quoted
from knockon.system.schema import header_key

MISSING = ("", "-", "--", "–", "—", ".", "..", "...", "…", ":", "na", "n/a", "n.a.", "#n/a", "<na>", "ni", "nd", "n/d",
           "n.d.", "nan", "null", "none", "\\n")  # fmt: skip
MENTIONS_TOTAL = r"(?i)\b((sub-?)?total[se]?|totais|sum|summe|soma|gesamt|insgesamt)\b"
MAY_BE_TOTAL = rf"{MENTIONS_TOTAL}|\b(all|overall|aggregate|system)\b"
TOTAL = r"(?i)^(grand |sub[- ]?)?(totals?|totais|totale?|sum|summe|soma|suma|gesamt)( general| geral)?:?$"
ROUNDING = 2e-3  # by which a total may differ from the sum of its parts
ROUNDED_ID = r"^\d([.,]\d+)?[Ee]\+\d+$"  # as Excel shows and saves a long number

_ODD_SPACES = "[\u00a0\u2007\u2009\u202f]"
_INVISIBLE = "[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]"
_MOST_COMPARED = 5000


def one_spelling(text: str) -> str:
    """What `as_text` does to a cell, for the words of an option or a setting."""
    return unicodedata.normalize("NFC", re.sub(_INVISIBLE, "", re.sub(_ODD_SPACES, " ", text))).strip()


def as_text(column: pl.Series) -> pl.Series:
    """Trimmed text in Unicode's composed form, with blanks as null.

    The number 7.0 is "7", since pandas turns 7 into that beside a blank.
    """
    if column.dtype.is_float() or column.dtype.is_decimal():
        text = (column.fill_nan(None) if column.dtype.is_float() else column).cast(pl.String)
        return text.str.replace(r"\.0+$", "")
    text = column.cast(pl.String)
    if text.str.len_bytes().sum() != text.str.len_chars().sum():
        text = text.str.replace_all(_ODD_SPACES, " ").str.replace_all(_INVISIBLE, "").str.normalize("NFC")
    text = text.str.strip_chars()
    return text.replace("", None) if (text == "").any() else text


def loose_ids(ids: pl.Series) -> pl.Series:
    """Without what exports add to an id or take from it: punctuation, spaces, case, leading zeros and ".0"."""
    bare = ids.str.replace(r"^(\d+)[.,]00?$", "${1}").str.replace_all(r"[\W_]", "").str.to_uppercase()
    return bare.str.replace(r"^0+(.)", "${1}").zip_with(bare != "", ids)


def tell_doubtful_groups(column: pl.Series, source: str, remarks: Remarks, is_frame: bool) -> None:
    """Values of a column that groups agents, which may mean no group, or the same one as another."""
    values = column.unique().drop_nulls()
    spellings: dict[str, str] = {}
    for value in values.sort() if len(values) <= _MOST_COMPARED else values.filter(values.str.len_bytes() <= 4).sort():
        if value.lower() in MISSING:
            remedy = "make those cells null" if is_frame else f"set missing = [{in_toml(value)}] in knockon.toml"
            remarks.warn(
                f"{source}: {column.name} is {quoted(value)} in {counted(int((column == value).sum()), 'row')}, which "
                f"is read as a name. If it means none, {remedy}."
            )
        elif not value[0].isdigit() and (first := spellings.setdefault(header_key(value) or value, value)) != value:
            remarks.warn(
                f"{source}: {column.name} is spelt both {quoted(first)} and {quoted(value)}, which count as two. "
                "If they are one, correct the table, or merge them with the step regroup."
            )


def tell_alike(column: pl.Series, source: str, remarks: Remarks) -> None:
    """Names that differ only as a slip of typing would make them. Signs count, as in "rates +2" and "rates -2"."""
    spellings: dict[str, str] = {}
    for value in column.unique(maintain_order=True).head(_MOST_COMPARED):
        if (first := spellings.setdefault(unicodedata.normalize("NFKC", value).casefold().rstrip("."), value)) != value:
            remarks.warn(
                f"{source}: {column.name} is spelt both {quoted(first)} and {quoted(value)}, which count as two. "
                "If they are one, correct the table."
            )
