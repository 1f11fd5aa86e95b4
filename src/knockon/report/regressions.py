"""Regressions laid out as in a journal: for the terminal and the page, and as LaTeX."""

import re
from collections.abc import Sequence

import polars as pl

from knockon.report.parts import Listing, headings

_FOOT = {
    "observations": ("Observations", "statistic"),
    "r_squared": ("R²", "statistic"),
    "adjusted_r_squared": ("Adjusted R²", "statistic"),
    "wald": ("Robust Wald (p)", "p_value"),
    "reset": ("RESET (p)", "p_value"),
    "hansen_j": ("Hansen J (p)", "p_value"),
    "kleibergen_paap": ("Kleibergen-Paap rk LM (p)", "p_value"),
}
_STARS = "*, ** and *** mark the 10%, 5% and 1% levels"
_IN_LATEX = {"²": "$^2$", "×": r"$\times$"}


def journal_table(title: str, coefficients: pl.DataFrame, tests: pl.DataFrame, models: dict[str, str]) -> list[Listing]:
    """`models` gives each column's heading. Nothing, if none of them was fitted."""
    models = {model: heading for model, heading in models.items() if model in set(coefficients["model"])}
    if not models:
        return []
    errors = "robust errors"
    if "clustered_error" in coefficients.columns and coefficients["clustered_error"].count():
        coefficients = coefficients.with_columns(std_error="clustered_error", p_value="clustered_p_value")
        errors = "errors clustered by sector"
    found = {(row["model"], row["term"]): row for row in coefficients.iter_rows(named=True) if row["model"] in models}
    rows: list[list[str]] = []
    for term in sorted(dict.fromkeys(term for _, term in found), key=lambda term: term == "constant"):
        cells = [found.get((model, term)) for model in models]
        stars = [
            "*" * sum(cell["p_value"] < level for level in (0.1, 0.05, 0.01))
            if cell and cell["p_value"] is not None
            else ""
            for cell in cells
        ]
        rows.append(
            [
                term.replace("_", " ").capitalize(),
                *(_figure(cell["estimate"] if cell else None) + mark for cell, mark in zip(cells, stars, strict=True)),
            ]
        )
        rows.append(["", *(f"({_figure(cell['std_error'])})" if cell else "" for cell in cells)])
    for test, (label, column) in _FOOT.items():
        values = dict(tests.filter(test=test).select("model", column).rows())
        if values.keys() & models.keys():
            digits = 0 if test == "observations" else 3
            rows.append(
                [label, *("" if values.get(model) is None else f"{values[model]:,.{digits}f}" for model in models)]
            )
    frame = pl.DataFrame(rows, ["term", *models], orient="row")
    return [
        Listing(
            f"{title} ({errors} in brackets; {_STARS})",
            frame,
            {"term": "", **models},
            by_date=False,
            in_terminal=True,
            whole=True,
        )
    ]


def correlation_listings(pairs: pl.DataFrame | None) -> list[Listing]:
    """The lower triangle of the matrix."""
    if pairs is None:
        return []
    wide = pairs.pivot("variable", index="other", values="pearson").with_columns(
        pl.col("other").str.replace_all("_", " ")
    )
    return [
        Listing(
            "Cross-correlations", wide, {"other": "", **headings(" ".join(wide.columns[1:]))}, by_date=False, whole=True
        )
    ]


def as_latex(listings: Sequence[Listing]) -> dict[str, str]:
    """`regressions.tex`, which needs the package booktabs."""
    tables = []
    for listing in listings:
        lines = [
            " & ".join(map(_escaped, row)) + r" \\" for row in (list(listing.columns.values()), *listing.frame.rows())
        ]
        foot = 1 + listing.frame["term"].to_list().index("Observations")
        body = [r"\toprule", lines[0], r"\midrule", *lines[1:foot], r"\midrule", *lines[foot:], r"\bottomrule"]
        opening = [r"\begin{table}", r"\centering", rf"\caption{{{_escaped(listing.title)}}}"]
        tables.append(
            "\n".join(
                [
                    *opening,
                    rf"\begin{{tabular}}{{l{'c' * (listing.frame.width - 1)}}}",
                    *body,
                    r"\end{tabular}",
                    r"\end{table}",
                    "",
                ]
            )
        )
    return {"regressions.tex": "% Needs \\usepackage{booktabs}\n" + "\n".join(tables)} if tables else {}


def _figure(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.3f}" if abs(value) >= 0.01 else f"{value:.2g}"


def _escaped(text: str) -> str:
    text = re.sub(r"(?<=\d)(\*+)$", r"$^{\1}$", re.sub(r"([%&_#])", r"\\\1", text))
    return "".join(_IN_LATEX.get(letter, letter) for letter in text)
