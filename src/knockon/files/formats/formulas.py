"""Keeping text in a CSV file from becoming a formula in a spreadsheet.

Text that starts with = + - @, a tab or a return gets an apostrophe in front. So does text that already has
apostrophes before such a start, which makes the change one that reading can always undo.
"""

import polars as pl

_RISKY = r"'*[=+\-@\t\r]"


def escape(text: pl.Series) -> pl.Series:
    return text.str.replace(f"^({_RISKY})", "'${1}") if (text < "A").any() else text


def unescape(text: pl.Series) -> pl.Series:
    return text.str.replace(f"^'({_RISKY})", "${1}") if text.str.starts_with("'").any() else text
