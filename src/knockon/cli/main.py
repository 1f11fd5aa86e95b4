"""The entry point: exit status and Ctrl-C."""

import gc
import io
import logging
import os
import sys
from contextlib import suppress
from pathlib import Path

from knockon.cli.actions import tell
from knockon.cli.app import build_app
from knockon.support.cancelling import cancel_all_queries
from knockon.support.errors import AccuracyError, ClusterError, DiskError, KnockonError
from knockon.support.notices import LOG
from knockon.support.signals import stop_as_on_ctrl_c

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130


class _Teller(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"Warning: {record.getMessage()}")


_TO_THE_USER = _Teller()


def run(arguments: list[str] | None = None) -> int:
    LOG.addHandler(_TO_THE_USER)
    try:
        build_app(sys.argv[1:] if arguments is None else arguments)(arguments, prog_name="knockon")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 0
    except KeyboardInterrupt:
        return INTERRUPTED
    except KnockonError as error:
        tell(f"Error: {error}")
        return FAILED if isinstance(error, AccuracyError | ClusterError | DiskError) else BAD_INPUT
    except MemoryError:
        tell("Error: the machine ran out of memory. Take one --date at a time, or close other programs.")
        return FAILED
    except OSError as error:
        tell(f"Error: {error}. Check the disk, and where the output is sent.")
        return FAILED
    return 0


def _open_closed_streams() -> None:
    """Or the next file that is opened would take a closed one's number, and receive what is printed."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, Path(os.devnull).open(mode, encoding="utf-8"))  # noqa: SIM115


def main() -> None:
    stop_as_on_ctrl_c()
    _open_closed_streams()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # an old Windows console cannot show every name
    gc.set_threshold(200_000)  # the imports make many objects and no garbage
    status = run()
    cancel_all_queries()
    if status == INTERRUPTED:
        tell("Interrupted. No partial output was left.")
    with suppress(OSError):
        sys.stderr.flush()
        sys.stdout.flush()
    os._exit(status)  # without waiting for kernels that are still running, or freeing millions of rows one by one
