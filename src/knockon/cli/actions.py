"""What a command does: check where the output goes, make one library call, and show the result."""

import os
import sys
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import Any

import knockon
from knockon.support.background import aside, wait_for

_THREAD_VARIABLES = ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_MOST_REMARKS = 12


def analyse(
    command: str,
    out: Path | None = None,
    format: str | None = None,
    no_report: bool = False,
    figures: str | None = None,
    **options: Any,
) -> None:
    if options.get("threads", 0) > 0:  # these libraries read the limit once, on import
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(options["threads"])))
    # Reading files and running kernels leave Python idle, so the slow imports are done meanwhile.
    loading = aside(knockon.load, options["system"]) if "system" in options else None
    function = getattr(knockon, command)

    from rich.console import Console

    from knockon.engine.core.kernel import warm_up
    from knockon.files.writing.tables import check_excel_length
    from knockon.report import front, terminal

    if out is None and (format or figures):
        raise knockon.OptionError(f"{'--format' if format else '--figures'} needs a folder to write to. Add --out DIR.")
    if out is not None:
        front.check_destination(command, out, format or "csv", not no_report, figures)
    if format == "xlsx":
        options["_check_length"] = check_excel_length
    warm_up()
    if loading is not None:
        options["system"] = wait_for(loading)
    if out is not None and not no_report:
        aside(import_module, "altair")
    result = function(progress=True, **options)
    if out is not None:
        result.save(out, format or "csv", report=not no_report, figures=figures)
    console = Console(width=None if sys.stdout.isatty() else 120)
    console.print(terminal.summary(result, console.width))
    sys.stdout.flush()
    # Only `check` exists to say how the data was read. Elsewhere a long list would bury the result.
    most = None if command == "check" else _MOST_REMARKS
    _tell("Note", result.notes, most)
    _tell("Warning", result.warnings, most and 2 * most)
    if out is not None:
        tell(f"Saved in {out}." + ("" if no_report else f" Open {out / front.REPORT} in a browser."))


def make_data(command: str, out: Path, format: str = "csv", **options: Any) -> None:
    from knockon.files.writing.folder import check_folder
    from knockon.files.writing.tables import file_names

    check_folder(out, file_names(["agents", "exposures"], format, "data"), "data")
    system = getattr(knockon, command)(**options)
    system.save(out, format)
    kind = "synthetic" if command == "generate" else "estimated"
    print(f"Saved {kind} data in {out}: {repr(system).removeprefix('<System: ').removesuffix('>')}.")
    _tell("Note", system.notes, _MOST_REMARKS)
    _tell("Warning", system.warnings, None)


def tell(message: str) -> None:
    print("".join(letter if letter.isprintable() else " " for letter in message), file=sys.stderr)


def _tell(kind: str, messages: Iterable[str], most: int | None) -> None:
    messages = list(messages)
    for message in messages[:most]:
        tell(f"{kind}: {message}")
    if most is not None and len(messages) > most:
        tell(f"{kind}: {len(messages) - most} more are in run.json; knockon check shows all that concern the data.")
