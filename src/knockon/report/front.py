"""What a result's own methods call."""

import os
import textwrap
from contextlib import AbstractContextManager
from dataclasses import asdict
from functools import partial
from pathlib import Path

from knockon.files.record import RECORD
from knockon.files.writing.folder import reserved, write_folder, write_record
from knockon.files.writing.results import WORKBOOK, describe_tables
from knockon.files.writing.tables import Writers, file_names, table_writers
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Figure, dates_of, view_of
from knockon.report.phrases import instability
from knockon.running.result import Result, picture_of, record_of, tables_always_in
from knockon.support.background import aside, wait_for
from knockon.support.errors import OptionError
from knockon.support.validation import require_choice

REPORT = "report.html"
PICTURES = ("svg", "png", "pdf")


def findings(result: Result) -> list[str]:
    date = dates_of(result)[-1]
    return [*filter(None, [instability(result, date)]), *view_of(result).findings(result, date)]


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
    if figures is not None:
        require_choice(figures, PICTURES, "--figures")
    names = file_names(tables_always_in(command), format, WORKBOOK)
    return reserved(folder, [*names, REPORT] if report else names, "results")


def save(result: Result, folder: str | os.PathLike[str], format: str, report: bool, figures: str | None) -> None:
    if figures is not None:
        require_choice(figures, PICTURES, "--figures")
    writers = _writers(result, format, figures)
    for name, part in result.parts.items():  # each is a whole result of its own
        own = _writers(part, format, figures)
        writers |= {f"{name}/{file}": write for file, write in own.items()}
        writers[f"{name}/{RECORD}"] = partial(_write_record, part, list(own), format)
    record = _record(result, format)
    if report:
        # Drawn while the tables are written, unless charts are too: Altair's settings are not safe across threads.
        page = partial(_page, result) if figures else partial(wait_for, aside(_page, result))
        writers[REPORT] = lambda path: path.write_text(page(), encoding="utf-8")
    write_folder(Path(folder), writers, record, "results")


def _writers(result: Result, format: str, figures: str | None) -> Writers:
    view, writers = view_of(result), table_writers(result.tables, format, WORKBOOK)
    for name, text in getattr(view, "files", lambda _: {})(result).items():
        writers[name] = partial(Path.write_text, data=text, encoding="utf-8")
    if figures is not None:
        for figure in view.figures(result):
            writers[f"figures/{figure.name}.{figures}"] = partial(_write_figure, result, figure)
    return writers


def _record(result: Result, format: str) -> dict[str, object]:
    return {
        "command": result.command,
        **asdict(record_of(result)),
        "findings": findings(result),
        "format": format,
        "tables": describe_tables(result.tables),
        "parts": list(result.parts),
        "details": {"picture": picture} if (picture := picture_of(result)) else {},
    }


def _write_record(result: Result, names: list[str], format: str, path: Path) -> None:
    write_record(path.parent, names, _record(result, format), "results")


def _titled(result: Result, figure: Figure) -> Chart:
    made_by = record_of(result).data_made_by or {}
    subtitle = [*textwrap.wrap(figure.guide, 110), *(["Synthetic data."] if made_by.get("synthetic") else [])]
    with alt.utils.schemapi.debug_mode(False):
        return charts.styled(figure.draw(dates_of(result)[-1:])).properties(
            title=alt.Title(figure.title, subtitle=subtitle)
        )


def _page(result: Result) -> str:
    from knockon.report.page import render_page

    return render_page(result)


def _write_figure(result: Result, figure: Figure, path: Path) -> None:
    import vl_convert

    spec = _titled(result, figure).to_dict(validate=False)
    if path.suffix == ".svg":
        path.write_text(vl_convert.vegalite_to_svg(spec), encoding="utf-8")
    elif path.suffix == ".png":
        path.write_bytes(vl_convert.vegalite_to_png(spec, scale=2))
    else:
        path.write_bytes(vl_convert.vegalite_to_pdf(spec))
