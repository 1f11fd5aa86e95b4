"""The report: one HTML page that needs no network."""

import re
from functools import cache
from typing import NamedTuple

import jinja2
from markupsafe import Markup, escape

from knockon.models.catalogue import MODELS, RULES_IN_WORDS
from knockon.models.choices import OWN_OPTIONS, SALE_OPTIONS
from knockon.report.disclosure import disclosure
from knockon.report.lazy import alt, charts
from knockon.report.parts import Dates, Figure, Listing, at, dates_of, listings_of, view_of
from knockon.report.phrases import buffers_in_words, instability, number
from knockon.report.renderer import chart_library
from knockon.running.result import Result, record_of
from knockon.support.untyped import Json
from knockon.support.version import __version__
from knockon.support.wording import listed

_MOST_DATES = 40
_MOST_ROWS = 200
_ROWS_OVER_ALL_DATES = 700
_ROWS_IN_A_STUDY = 100


class _Statement(NamedTuple):
    date: str
    alert: str | None
    findings: list[str]


class _Exhibit(NamedTuple):
    figure: Figure
    spec: Json


class _Table(NamedTuple):
    title: str
    cut: int | None  # the rows shown, if there are more
    plain: bool
    columns: list[tuple[str, bool]]  # each heading, and whether it is over numbers
    rows: list[tuple[str, tuple[object, ...]]]  # each with its date


class _Section(NamedTuple):
    title: str
    dates: list[str]
    statements: list[_Statement]
    figures: list[_Exhibit]
    tables: list[_Table]


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("knockon.report")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    templates.filters |= {"number": number, "prose": _prose}
    return templates


def _prose(text: str) -> Markup:
    """Escaped, with each flag kept on one line."""
    return Markup(re.sub(r"(?<!\S)--[a-z][a-z-]+", r"<code>\g<0></code>", str(escape(text))))


def render_page(result: Result) -> str:
    dates = dates_of(result)[-_MOST_DATES:]
    drawn: list[str] = []
    sections = [_part(name, part, dates, drawn) for name, part in result.parts.items()]
    return (
        _templates()
        .get_template("page.html")
        .render(
            main=_section(result, dates, _ROWS_OVER_ALL_DATES, []),
            sections=sections,
            dates=[str(date) for date in dates if date],
            earlier_dates=len(dates_of(result)) - len(dates),
            made_by=record_of(result).data_made_by or {},
            model=MODELS.get(result.options.get("model", "")),
            rules=RULES_IN_WORDS,
            buffers=buffers_in_words(result),
            result=result,
            record=record_of(result),
            settings={
                name: _setting(value) for name, value in result.options.items() if _is_worth_showing(result, name)
            },
            disclosure=disclosure(result),
            version=__version__,
            library=chart_library(),
        )
    )


def render_fragment(result: Result) -> str:
    """For a notebook: the findings and main tables, with no scripts."""
    view, date = view_of(result), dates_of(result)[-1]
    return (
        _templates()
        .get_template("fragment.html")
        .render(
            title=view.title(result),
            alert=instability(result, date),
            findings=view.findings(result, date),
            tables=[_table(listing, [date], 10) for listing in listings_of(result) if listing.in_terminal],
            warnings=result.warnings,
        )
    )


def specification(figure: Figure, dates: Dates) -> Json:
    """Not checked against the schema, which takes seconds. The tests do that."""
    with alt.utils.schemapi.debug_mode(False), alt.data_transformers.enable("default", max_rows=None):
        spec: Json = charts.styled(figure.draw(dates)).to_dict(validate=False)
    return spec


def _part(name: str, result: Result, dates: Dates, drawn: list[str]) -> _Section:
    """One section that cannot be drawn must not lose a whole study."""
    try:
        return _section(result, dates, _ROWS_IN_A_STUDY, drawn)
    except Exception as error:
        sentence = (
            f"This section could not be drawn ({type(error).__name__}: {error}). Its tables are in the folder {name}."
        )
        return _Section(view_of(result).title(result), [""], [_Statement("", None, [sentence])], [], [])


def _section(result: Result, dates: Dates, all_rows: int, drawn: list[str]) -> _Section:
    view, own = view_of(result), dates_of(result)
    dates = [date for date in dates if date in own] or own[-1:]
    rows = min(_MOST_ROWS, max(15, all_rows // len(dates)))
    # Several analyses of a study draw the same network. Once is enough.
    figures = [figure for figure in view.figures(result) if figure.name != "network" or figure.title not in drawn]
    drawn += [figure.title for figure in figures]
    return _Section(
        title=view.title(result),
        dates=[str(date or "") for date in dates],
        statements=[
            _Statement(str(date or ""), instability(result, date), view.findings(result, date)) for date in dates
        ],
        figures=[_Exhibit(figure, specification(figure, dates)) for figure in figures],
        tables=[_table(listing, dates, rows) for listing in listings_of(result)],
    )


def _table(listing: Listing, dates: Dates, most: int) -> _Table:
    shown, names = listing.shown(dates, most), listing.names
    when = shown["date"].to_list() if listing.by_date else [None] * shown.height
    rows = shown.select(names).rows() if names else []
    if listing.by_date:
        cut = most if not listing.whole and at(listing.frame, dates[-1]).height >= most else None
    else:
        cut = shown.height if shown.height < listing.frame.height and "date" not in names else None
    return _Table(
        title=listing.title,
        cut=cut,
        plain=listing.whole,
        columns=[(listing.columns[name], shown[name].dtype.is_numeric()) for name in names],
        rows=[(str(date or ""), row) for date, row in zip(when, rows, strict=False)],
    )


def _is_worth_showing(result: Result, option: str) -> bool:
    """Not if it is empty, or belongs to another model."""
    if option in SALE_OPTIONS and not result.options.get("fire_sales"):
        return False
    model = result.options.get("model")
    return bool(_setting(result.options[option])) and OWN_OPTIONS.get(option, model) == model


def _setting(value: object) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {part}" for key, part in value.items() if part is not None)
    if isinstance(value, list | tuple):
        return listed(list(value), most=6)
    return number(value) if value is None or isinstance(value, bool) else str(value)
