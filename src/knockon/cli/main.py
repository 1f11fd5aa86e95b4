"""The entry point: exit status and Ctrl-C."""

import gc
import io
import os
import signal
import sys
from contextlib import suppress

from knockon.cli.actions import tell
from knockon.cli.app import build_app
from knockon.support.errors import ClusterError, DiskError, KnockonError

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130


def run(arguments: list[str] | None = None) -> int:
    try:
        build_app(sys.argv[1:] if arguments is None else arguments)(arguments, prog_name="knockon")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 0
    except KeyboardInterrupt:
        return INTERRUPTED
    except KnockonError as error:
        tell(f"Error: {error}")
        return FAILED if isinstance(error, ClusterError | DiskError) else BAD_INPUT
    except MemoryError:
        tell("Error: the machine ran out of memory. Take one --date at a time, or close other programs.")
        return FAILED
    return 0


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's stop cleans up as Ctrl-C does
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # an old Windows console cannot show every name
    gc.set_threshold(200_000)  # the imports make many objects and no garbage
    status = run()
    if status == INTERRUPTED:
        tell("Interrupted. No partial output was left.")
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(status)  # without waiting for kernels that are still running, or freeing millions of rows one by one
