"""A result as sentences, a chart, text, HTML or a saved folder. A `Result` calls nothing else in `report`."""

import os
import textwrap
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path

from knockon.analyses.rank.verification import summarise
from knockon.files.folders.record import RECORD
from knockon.files.writing.folder import reserved, write_folder, write_record
from knockon.files.writing.results import WORKBOOK, describe_tables
from knockon.files.writing.tables import Writers, file_names, table_writers
from knockon.report import terminal
from knockon.report.assumptions import findings_of
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Figure, dates_of, summary_of, view_of
from knockon.report.pdf import typeset
from knockon.report.phrases import instability
from knockon.report.renderer import render
from knockon.report.standing import leading
from knockon.results.result import Result, picture_of, record_of, tables_always_in
from knockon.support.background import aside, wait_for
from knockon.support.errors import OptionError
from knockon.support.kinds import PictureFormat, parsed
from knockon.support.notices import LOG
from knockon.support.untyped import Json
from knockon.support.validation import require_choice

REPORT, BRIEF = "report.html", "brief.pdf"
WITH_A_BRIEF = ("study", "demo")


def findings(result: Result) -> list[str]:
    date = dates_of(result)[-1]
    return [*leading(result, date), *filter(None, [instability(result, date)]), *findings_of(result, date)]


def as_text(result: Result) -> str:
    return terminal.as_text(result)


def as_html(result: Result) -> str:
    from knockon.report.page import render_fragment

    return render_fragment(result)


def plot(result: Result, name: str | None) -> Chart:
    figures = {figure.name: figure for figure in view_of(result).figures(result)}
    for part_name, part in result.parts.items():
        if part_name == (name or "rank"):
            return plot(part, None)
    if not figures:
        raise OptionError("This result has nothing to draw. Its tables hold all that there is.")
    name = name or next(iter(figures))
    require_choice(name, figures, "The chart")
    return _titled(result, figures[name])


def destination(
    command: str, folder: Path, format: str, report: bool, figures: str | None
) -> AbstractContextManager[None]:
    """Refuses before the work what `save` would refuse after it, and keeps other runs out of the folder."""
    parsed("figures", PictureFormat | None, figures)
    names = file_names(tables_always_in(command), format, WORKBOOK)
    if report:
        names += [REPORT, BRIEF] if command in WITH_A_BRIEF else [REPORT]
    return reserved(folder, names, "results")


def save(result: Result, folder: str | os.PathLike[str], format: str, report: bool, figures: str | None) -> None:
    parsed("figures", PictureFormat | None, figures)
    parts = {"": result} | {f"{name}/": part for name, part in result.parts.items()}
    pictures = _pictures(parts, figures) if figures else {}
    writers: Writers = {}
    for prefix, part in parts.items():
        own = _writers(part, format) | pictures.get(prefix, {})
        writers |= {prefix + file: write for file, write in own.items()}
        if prefix:  # each is a whole result of its own
            writers[prefix + RECORD] = partial(_write_record, part, list(own), format)
    record = _record(result, format)
    if report:  # drawn while the tables are written
        writers[REPORT] = partial(_write_if_made, aside(_page, result))
        if result.command in WITH_A_BRIEF:
            writers[BRIEF] = partial(_write_if_made, aside(_brief, result))
    write_folder(Path(folder), writers, record, "results", bool(result.options.get("anonymise")))


def _writers(result: Result, format: str) -> Writers:
    writers = table_writers(result.tables, format, WORKBOOK)
    for name, text in getattr(view_of(result), "files", lambda _: {})(result).items():
        writers[name] = partial(Path.write_text, data=text, encoding="utf-8")
    return writers


def _pictures(parts: Mapping[str, Result], format: str) -> dict[str, Writers]:
    """For each part, the files of those of its charts that can be drawn."""
    charts_of: dict[tuple[str, str], Json] = {}
    for prefix, part in parts.items():
        with _expendable(f"The charts of {part.command}"):
            for figure in view_of(part).figures(part):
                charts_of[prefix, figure.name] = _titled(part, figure).to_dict(validate=False)
    made = render([(format, chart) for chart in charts_of.values()]) if charts_of else []
    writers: dict[str, Writers] = {prefix: {} for prefix in parts}
    for (prefix, name), picture in zip(charts_of, made, strict=True):
        if picture is not None:
            writers[prefix][f"figures/{name}.{format}"] = partial(Path.write_bytes, data=picture)
    return writers


@contextmanager
def _expendable(what: str) -> Iterator[None]:
    """The tables are saved whatever happens to charts."""
    try:
        yield
    except Exception as error:
        LOG.warning("%s could not be made (%s: %s). The tables are not affected.", what, type(error).__name__, error)


def _findings_if_any(result: Result) -> list[str]:
    with _expendable("The summary in words"):
        return findings(result)
    return []


def _record(result: Result, format: str) -> dict[str, object]:
    return {
        "command": result.command,
        **asdict(record_of(result)),
        "findings": _findings_if_any(result),
        "format": format,
        "tables": describe_tables(result.tables),
        "parts": list(result.parts),
        "details": {"picture": picture} if (picture := picture_of(result)) else {},
        **({"verification": summarise(result.verification)} if "verification" in result.tables else {}),
    }


def _write_record(result: Result, names: list[str], format: str, path: Path) -> None:
    write_record(path.parent, names, _record(result, format), "results")


def _titled(result: Result, figure: Figure) -> Chart:
    made_by = record_of(result).data_made_by or {}
    subtitle = [
        *textwrap.wrap(charts.drawable(figure.guide), 110),
        *(["Synthetic data."] if made_by.get("synthetic") else []),
    ]
    with alt.utils.schemapi.debug_mode(False):
        return charts.styled(figure.draw(dates_of(result)[-1:])).properties(
            title=alt.Title(charts.drawable(figure.title), subtitle=subtitle)
        )


def _page(result: Result) -> bytes | None:
    with _expendable(REPORT):
        from knockon.report.page import render_page

        return render_page(result).encode(errors="replace")
    return None


def _brief(result: Result) -> bytes | None:
    with _expendable(BRIEF):
        return typeset(summary, len(result.warnings)) if (summary := summary_of(result)) else None
    return None


def _write_if_made(drawing: Future[bytes | None], path: Path) -> None:
    if (page := wait_for(drawing)) is not None:
        path.write_bytes(page)
