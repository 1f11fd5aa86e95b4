"""What a command does: check where the output goes, make one library call, and show the result."""

import os
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, fields
from importlib import import_module
from pathlib import Path
from typing import Annotated, cast

import knockon
from knockon.support.background import aside, wait_for
from knockon.support.kinds import OUTPUT_FOLDER, Count, Format, PictureFormat, parsed
from knockon.support.notices import collected
from knockon.support.untyped import Flags
from knockon.support.wording import printable
from knockon.support.workers import usable_cores

_THREAD_VARIABLES = ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_MOST_REMARKS = 12


@dataclass(frozen=True)
class Output:
    """Where an analysis's results go.

    Output:
        out: Write the tables, run.json and report.html to this folder.
        format: `csv`, `parquet`, `xlsx` or `dta`.
        no_report: Skip report.html, and a study's brief.pdf.
        figures: Also save each chart, as `svg`, `png` or `pdf`.
        anonymise: Replace ids and names by random labels, and leave out all that links one agent to another.
    """

    out: Annotated[Path, OUTPUT_FOLDER] | None = None
    format: Format = "csv"
    no_report: bool = False
    figures: PictureFormat | None = None
    anonymise: bool = False


@dataclass(frozen=True)
class DataOutput:
    """Where new data goes.

    Output:
        out: The data folder to write.
        format: `csv`, `parquet`, `xlsx` or `dta`.
    """

    out: Annotated[Path, OUTPUT_FOLDER]
    format: Format = "csv"


def _load(path: str) -> "knockon.System":
    from knockon.files.load import for_analysis

    return for_analysis(path)


def analyse(command: str, options: Flags) -> None:
    for name in ("format", "figures"):
        if name in options and "out" not in options:
            raise knockon.OptionError(f"--{name} needs a folder to write to. Add --out DIR.")
    output = Output(**_take(options, Output))
    _limit_threads(options)
    # Reading files and running kernels leave Python idle, so the slow imports are done meanwhile.
    loading = aside(_load, options["system"]) if "system" in options else None
    function: Callable[..., knockon.Result] = getattr(knockon, command)

    from rich.console import Console

    from knockon.engine.core.kernel import warm_up
    from knockon.files.writing.tables import check_excel_length
    from knockon.report import outputs, terminal

    report = output.out is not None and not output.no_report
    if output.format == "xlsx":
        options["_check_length"] = check_excel_length
    about_the_folder: list[str] = []  # told last, where a long summary cannot bury it
    with ExitStack() as stack:
        if output.out is not None:
            stack.enter_context(outputs.destination(command, output.out, output.format, report, output.figures))
        warm_up()
        if loading is not None:
            options["system"] = wait_for(loading)
        if report:
            aside(import_module, "altair")
        result = function(progress=True, **options)
        shown = result.anonymised() if output.anonymise else result
        if output.out is not None:
            with collected(about_the_folder):
                shown.save(output.out, output.format, report=report, figures=output.figures)
    console = Console(width=None if sys.stdout.isatty() else 120)
    with console.capture() as summary:
        console.print(terminal.summary(shown, console.width))
    _show(summary.get())
    # Only `check` exists to say how the data was read. Elsewhere a long list would bury the result.
    # The user who has the data is told everything, even if the result is anonymised.
    _tell("Note", result.notes, None if command == "check" else _MOST_REMARKS)
    _tell("Warning", result.warnings, None if command == "check" else 2 * _MOST_REMARKS)
    _tell("Warning", about_the_folder, None)
    if output.out is not None:
        page = output.out / outputs.REPORT
        opening = f" Open {page} in a browser." if report and page.exists() else ""
        if command in outputs.WITH_A_BRIEF and report and (brief := output.out / outputs.BRIEF).exists():
            opening += f" The two-page brief is {brief}."
        tell(f"Saved in {output.out}.{opening}")


def make_data(command: str, options: Flags) -> None:
    from knockon.files.writing.folder import reserved
    from knockon.files.writing.tables import file_names

    output = DataOutput(**_take(options, DataOutput))
    with reserved(output.out, file_names(["agents", "exposures"], output.format, "data"), "data"):
        system: knockon.System = getattr(knockon, command)(**options)
        system.save(output.out, output.format)
    kind = "synthetic" if command == "generate" else "estimated"
    _show(f"Saved {kind} data in {output.out}: {repr(system).removeprefix('<System: ').removesuffix('>')}.\n")
    _tell("Note", system.notes, _MOST_REMARKS)
    _tell("Warning", system.warnings, None)


def draft_settings(command: str, options: Flags) -> None:
    questions, folder = knockon.init(**options), options["folder"]
    then = "Answer these in it, and then run" if questions else "Look it over, and then run"
    lines = [f"Wrote {folder / 'knockon.toml'}. {then}: knockon check {folder}", *(f"- {each}" for each in questions)]
    _show("".join(f"{printable(line)}\n" for line in lines))


def serve(command: str, options: Flags) -> None:
    _limit_threads(options)
    tell("Loading. When the address appears, the page is ready. Ctrl-C stops it.")
    knockon.explore(**options)


OTHERS = {"explore": serve, "init": draft_settings}


def _limit_threads(options: Flags) -> None:
    if "threads" in options:  # these libraries read the limit once, on import
        threads = cast(int, parsed("threads", Count, options["threads"]))
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(min(threads, usable_cores()))))


def _take(options: Flags, group: type[Output | DataOutput]) -> Flags:
    return {column.name: options.pop(column.name) for column in fields(group) if column.name in options}


def _show(text: str) -> None:
    with suppress(BrokenPipeError):  # a reader such as `head` has seen enough
        print(text, end="", flush=True)


def tell(message: str) -> None:
    with suppress(OSError):  # the terminal may be gone
        print(printable(message), file=sys.stderr)


def _tell(kind: str, messages: Iterable[str], most: int | None) -> None:
    messages = list(messages)
    for message in messages[:most]:
        tell(f"{kind}: {message}")
    if most is not None and len(messages) > most:
        tell(f"{kind}: {len(messages) - most} more are in run.json; knockon check shows all that concern the data.")
