"""Everything that Knockon raises on purpose."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class KnockonError(Exception):
    """The base of all Knockon's errors. The message names the place, the value and the remedy."""


class DataError(KnockonError, ValueError):
    """A table or file cannot be used as it is."""


class OptionError(KnockonError, ValueError):
    """An option is malformed, or does not fit the data."""


class UnknownAgentError(DataError, OptionError):
    """A scenario names nobody in the data. The table may be the data's own, or come from an option."""


class OutputError(KnockonError):
    """Results cannot be written where they were asked for. Nothing was changed."""


class DiskError(OutputError):
    """Writing failed through no fault of the options, as on a full disk."""


class TooLargeError(KnockonError):
    """The job would not fit in memory, or a file is past a stated limit."""


class AccuracyError(KnockonError):
    """`verify` found a result that is further from the plain rule than Knockon promises."""


class ClusterError(KnockonError):
    """The Dask cluster cannot be reached, or cannot run the job."""


@contextmanager
def amending_errors(amend: Callable[[str], str]) -> Iterator[None]:
    """Passes the message of any DataError through this function."""
    try:
        yield
    except DataError as error:
        error.args = (amend(str(error)),)
        raise
