"""Gzip files and zip archives, unpacked in memory: confidential data goes to no temporary folder."""

import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import PurePosixPath

from knockon.files.formats import limits
from knockon.files.formats.detection import DATA_ENDINGS, ZIP, table_key
from knockon.support.errors import DataError
from knockon.support.wording import did_you_mean, listed, quoted
from knockon.system.schema import header_key

_CHUNK = 2**22
_DAMAGED = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError, ValueError)


def unzipped(content: bytes, name: str) -> bytes:
    if not content.startswith(b"\x1f\x8b"):
        return content
    packed, whole = io.BytesIO(content), io.BytesIO()
    try:
        with gzip.open(packed) as stream:
            while chunk := stream.read(_CHUNK):
                whole.write(chunk)
                limits.check_unpacked(name, packed.tell(), whole.tell(), limits.MOST_UNPACKED_BYTES)
                limits.check_memory(name, 3 * whole.tell())
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{name} is a damaged gzip file ({error}). Copy or pack it again.") from error
    return whole.getvalue()


def is_archive(content: bytes, file: str) -> bool:
    """A workbook is a zip file too."""
    if not content.startswith((ZIP, b"PK\x05\x06")):
        return False
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).namelist()
    except _DAMAGED:
        return file.lower().endswith(".zip")
    return not any(member.lower().startswith(("xl/", "xl\\")) or member == "content.xml" for member in members)


class Archive:
    def __init__(self, content: bytes, name: str) -> None:
        self.name = name
        try:
            self._zip = zipfile.ZipFile(io.BytesIO(content))
        except _DAMAGED as error:
            raise self._damaged(error) from error
        members = (member for member in self._zip.namelist() if not member.endswith("/"))
        self.members = [member for member in members if not PurePosixPath(member).name.startswith(".")]
        self._read: set[str] = set()

    @property
    def unread(self) -> list[str]:
        return [member for member in self.members if member not in self._read]

    def named_after(self, table: str) -> list[str]:
        return [member for member in self._tables() if table_key(member) == header_key(table)]

    def choose(self, table: str, member: str | None) -> str:
        if member is not None and member not in self.members:
            hint = did_you_mean(member, self.members) or f" It has {listed(self.members) or 'none'}."
            raise DataError(f"{self.name} holds no file {quoted(member)}.{hint}")
        named = self.named_after(table) or self.named_after(table.removeprefix("stressed_"))
        choices = [member] if member else named or self._tables() or self.members
        if len(choices) != 1:
            raise DataError(
                f"{self.name} holds {listed(choices) or 'no file'}, so it is not clear which has {table}. "
                'Unpack it, or choose in knockon.toml with member = "...".'
            )
        return choices[0]

    def content(self, member: str) -> bytes:
        self._read.add(member)
        name, about = f"{self.name}/{member}", self._zip.getinfo(member)
        limits.check_unpacked(name, about.compress_size, about.file_size, limits.MOST_UNPACKED_BYTES)
        limits.check_memory(name, 3 * about.file_size)
        try:
            with self._zip.open(about) as stream:
                content = stream.read(about.file_size + 1)  # and no more, whatever the stream holds
        except _DAMAGED as error:
            raise self._damaged(error) from error
        return unzipped(content, name)

    def _tables(self) -> list[str]:
        return [member for member in self.members if member.lower().endswith(DATA_ENDINGS)]

    def _damaged(self, error: Exception) -> DataError:
        cause = "it has a password" if "password" in str(error) else error
        return DataError(f"{self.name} cannot be unpacked ({cause}). Unpack it yourself, or copy it again.")
