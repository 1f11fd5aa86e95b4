"""One source of any table, be it a file or a query."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from knockon.files.formats.input_files import Files
from knockon.files.formats.source import Source
from knockon.files.queries.query import read_query
from knockon.files.tables.reader import read
from knockon.files.tables.tabulate import Reading
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, quoted
from knockon.system.schema import EVERY_TABLE


def read_source(files: Files, name: str, source: Source, remarks: Remarks) -> Reading:
    if source.query is None:
        return read(files, name, EVERY_TABLE[name], source, remarks)
    return read_query(files, EVERY_TABLE[name], source, source.query, remarks)


@contextmanager
def explained(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        place = quoted(error.filename or path)
        raise DataError(
            f"{place} cannot be read: {error.strerror}. Close it elsewhere, or check its rights."
        ) from error
