"""The report: one HTML page that needs no network."""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jinja2
from markupsafe import Markup, escape

from knockon.models.channels import CALLS
from knockon.models.choices import OWN_OPTIONS, SALE_OPTIONS, kind_in
from knockon.report.assumptions import findings_of
from knockon.report.disclosure import disclosure
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Dates, Figure, dates_of, listings_of, summary_of, view_of
from knockon.report.phrases import buffers_in_words, instability, number
from knockon.report.renderer import chart_library
from knockon.report.runs import run_in_words
from knockon.report.standing import alerts, leading
from knockon.report.summary import Summary
from knockon.report.tables import PageTable, page_table
from knockon.results.result import Result, record_of
from knockon.running.brief_scenario import CHANGES, FAILURES, RANGE, SCENARIO, SEVERE, WITH_CAPITAL, WITH_CUT
from knockon.support.options import HaltKeys
from knockon.support.untyped import Json
from knockon.support.version import __version__
from knockon.support.wording import listed

_MOST_DATES = 40
_ROWS_SHOWN, _ROWS_SHOWN_IN_A_STUDY = 50, 15
_FIRST, _ONLY_IN_THE_BRIEF = (SCENARIO, RANGE, CHANGES), (SEVERE, FAILURES, WITH_CAPITAL, WITH_CUT)
_SHORT_TITLES = {
    SCENARIO: "The scenario",
    RANGE: "Its range",
    CHANGES: "Its change",
    "hardest": "Hardest on banks",
    "check": "The data",
    "rank": "Ranking",
    "stress": "Top-ranked default",
    "simulate": "Bad years",
    "compare": "Models compared",
    "sweep": "Tipping points",
    "rates": "Interest rates",
    "topology": "Network shape",
    "correlated": "Shared borrowers",
    "marginal": "Exposures to cut",
    "reverse": "Reverse test",
    "supply": "Supply chains",
}


class _Statement(NamedTuple):
    date: str
    standing: list[str]
    alert: str | None
    findings: list[str]


class _Exhibit(NamedTuple):
    figure: Figure
    spec: Json


class _Section(NamedTuple):
    name: str  # in the contents
    title: str
    dates: list[str]
    statements: list[_Statement]
    figures: list[_Exhibit]
    tables: list[PageTable]


@cache
def templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("knockon.report")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    templates.filters |= {"number": number, "prose": _prose}
    return templates


def _prose(text: str) -> Markup:
    """Escaped, with each flag kept on one line."""
    return Markup(
        re.sub(
            r"(?<!\S)--(?:insolvent (?:fail|drop)|preset supervisory|channel-off funding|[a-z][a-z-]+)",
            r"<code>\g<0></code>",
            str(escape(text)),
        )
    )


def render_page(result: Result) -> str:
    dates = dates_of(result)[-_MOST_DATES:]
    summary = _summary(result)
    drawn = [*summary.alerts] if summary else []
    if summary and SCENARIO in result.parts:  # which the summary has told, in rounded amounts
        drawn += alerts(result.parts[SCENARIO], dates[-1])
    elif summary:
        drawn += alerts(result, dates[-1])
    names = sorted(
        (name for name in result.parts if name not in _ONLY_IN_THE_BRIEF), key=lambda name: name not in _FIRST
    )
    sections = [_part(name, result.parts[name], dates, drawn) for name in names]
    return (
        templates()
        .get_template("page.html")
        .render(
            main=_section("", result, dates, _ROWS_SHOWN, []),
            summary=summary,
            sections=sections,
            dates=[str(date) for date in dates if date],
            earlier_dates=len(dates_of(result)) - len(dates),
            made_by=record_of(result).data_made_by or {},
            model=kind_in(result.options),
            buffers=buffers_in_words(result),
            run_in_words=run_in_words(result.options) if result.command != "runs" else "",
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
        templates()
        .get_template("fragment.html")
        .render(
            title=view.title(result),
            alerts=filter(None, [*leading(result, date), instability(result, date)]),
            findings=findings_of(result, date),
            tables=[page_table(listing, [date], 10) for listing in listings_of(result) if listing.in_terminal],
            warnings=result.warnings,
        )
    )


def specification(draw: Callable[[], Chart]) -> Json:
    """Not checked against the schema, which takes seconds. The tests do that."""
    with alt.utils.schemapi.debug_mode(False), alt.data_transformers.enable("default", max_rows=None):
        spec: Json = charts.styled(draw()).to_dict(validate=False)
    return spec


def _part(name: str, result: Result, dates: Dates, drawn: list[str]) -> _Section:
    """One section that cannot be drawn must not lose a whole study."""
    short = _SHORT_TITLES.get(name, name.replace("_", " ").capitalize())
    try:
        return _section(short, result, dates, _ROWS_SHOWN_IN_A_STUDY, drawn)
    except Exception as error:
        sentence = (
            f"This section could not be drawn ({type(error).__name__}: {error}). Its tables are in the folder {name}."
        )
        return _Section(short, view_of(result).title(result), [""], [_Statement("", [], None, [sentence])], [], [])


def _summary(result: Result) -> Summary | None:
    try:
        return summary_of(result)
    except Exception as error:
        sentence = f"The summary could not be drawn ({type(error).__name__}: {error}). The sections are not affected."
        return Summary(sentence, [], [], [])


def _section(name: str, result: Result, dates: Dates, rows: int, drawn: list[str]) -> _Section:
    view, own = view_of(result), dates_of(result)
    dates = [date for date in dates if date in own] or own[-1:]
    # Several analyses of a study draw the same network, and have the same alerts. Once is enough.
    figures = [figure for figure in view.figures(result) if figure.name != "network" or figure.title not in drawn]
    drawn += [figure.title for figure in figures]
    standing = {date: [alert for alert in alerts(result, date) if alert not in drawn] for date in dates}
    drawn += [alert for each in standing.values() for alert in each]
    return _Section(
        name=name,
        title=view.title(result),
        dates=[str(date or "") for date in dates],
        statements=[
            _Statement(
                str(date or ""),
                standing[date],
                instability(result, date),
                findings_of(result, date),
            )
            for date in ([] if result.parts else dates)  # a study has its summary instead
        ],
        figures=[_Exhibit(figure, specification(partial(figure.draw, dates))) for figure in figures],
        tables=[page_table(listing, dates, rows) for listing in listings_of(result)],
    )


def _is_worth_showing(result: Result, option: str) -> bool:
    """Not if it is empty, or belongs to another model."""
    if option in SALE_OPTIONS and not result.options.get("fire_sales"):
        return False
    if option in (*CALLS.switches, *HaltKeys.__annotations__) and not result.options[option]:
        return False
    model = result.options.get("model")
    return bool(_setting(result.options[option])) and OWN_OPTIONS.get(option, model) == model


def _setting(value: object) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_setting(part)}" for key, part in value.items() if part is not None)
    if isinstance(value, list | tuple):
        return listed(list(value), most=6)
    return number(value) if value is None or isinstance(value, bool) else str(value)
