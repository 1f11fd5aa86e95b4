"""Text in one spelling."""

import polars as pl


def as_text(column: pl.Series) -> pl.Series:
    """Trimmed text, with blanks as null. The number 7.0 is "7", since pandas turns 7 into that beside a blank."""
    if column.dtype.is_float():
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    text = column.cast(pl.String).str.strip_chars()
    return text.replace("", None) if (text == "").any() else text
