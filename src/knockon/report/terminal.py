"""A result in a few lines of text."""

import re

import polars as pl
from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from knockon.report.assumptions import findings_of
from knockon.report.parts import Listing, When, at, dates_of, listings_of, view_of
from knockon.report.phrases import instability, number
from knockon.report.runs import with_channels
from knockon.report.standing import leading
from knockon.results.result import Result, record_of

_ROWS = 10


def plain(text: object, style: str = "") -> Text:
    """Users' text is neither markup nor terminal codes."""
    return Text(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text)), style)


def summary(result: Result, width: int) -> Group:
    view, dates = view_of(result), dates_of(result)
    lines: list[RenderableType] = []
    for alert in filter(None, [*leading(result, dates[-1]), instability(result, dates[-1])]):
        lines += [plain(alert, "bold red"), ""]
    lines.append(
        plain(f"{view.title(result)} ({', '.join(context(result))})" if context(result) else view.title(result), "bold")
    )
    lines += map(plain, findings_of(result, dates[-1]))
    for listing in listings_of(result):
        if listing.in_terminal and (shown := listing.shown(dates[-1:], _ROWS)).height:
            lines += ["", _table(listing, shown, dates[-1], width)]
    return Group(*lines)


def context(result: Result) -> list[str]:
    dates, made_by = dates_of(result), record_of(result).data_made_by or {}
    parts = ["synthetic data"] if made_by.get("synthetic") else []
    parts += ["anonymised"] if result.options.get("anonymise") else []
    parts += [f"model {model}"] if (model := result.options.get("model")) else []
    parts += [words] if (words := with_channels(result.options)) and result.command != "stress" else []
    if dates[-1]:
        parts.append(f"at {dates[-1]}" + (f", the last of {len(dates)} dates" if len(dates) > 1 else ""))
    return parts


def _table(listing: Listing, shown: pl.DataFrame, date: When, width: int) -> Table:
    total = at(listing.frame, date).height if listing.by_date else shown.height
    title = listing.title + (f" (top {shown.height})" if total > shown.height else "")
    table = Table(
        box=box.SIMPLE_HEAD,
        title=plain(title, "bold"),
        title_justify="left",
        pad_edge=False,
        show_edge=False,
        collapse_padding=True,
        min_width=len(title),
    )
    cells = {name: [number(value) for value in shown[name]] for name in listing.names}
    figures = [name for name in cells if shown[name].dtype.is_numeric()]
    needed = {name: max(map(len, [*cells[name], *listing.columns[name].split()])) for name in cells}

    def crowded() -> bool:
        return sum(2 + (needed[name] if name in figures else min(needed[name], 22)) for name in cells) > width

    # On a narrow screen, lose whole columns before cutting any figure short.
    for name in ("id", "scenario", "layer", "loss", *reversed(figures[2:])):
        if name in cells and crowded() and (name not in ("id", "scenario") or all(cells.get("name", [""]))):
            del cells[name]
    for name in cells:
        if name in figures:
            table.add_column(
                plain(listing.columns[name]), justify="right", min_width=needed[name], max_width=needed[name]
            )
        else:
            table.add_column(plain(listing.columns[name]), overflow="fold")
    for row in zip(*cells.values(), strict=True):
        table.add_row(*map(plain, row))
    return table


def as_text(result: Result, width: int = 100) -> str:
    console = Console(width=width, color_system=None, force_jupyter=False)
    with console.capture() as capture:
        console.print(summary(result, width))
        for warning in result.warnings:
            console.print(plain(f"Warning: {warning}"))
    return "\n".join(line.rstrip() for line in capture.get().splitlines())
