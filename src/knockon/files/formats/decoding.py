"""Bytes on disk to UTF-8: byte-order marks and code pages."""

import codecs
import re

from knockon.files.formats.detection import GIVE
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHUNK = 2**24
_SET_ENCODING = 'Save it as UTF-8, or name its encoding in knockon.toml, such as encoding = "cp1250".'


def as_utf8(content: bytes, name: str, encoding: str | None, remarks: Remarks) -> bytes:
    """Without a mark, and with line ends that polars knows."""
    encoding = encoding or _marked_encoding(content)
    if encoding is not None:
        content = _decode(content, name, encoding).encode(errors="replace")
    elif not content.isascii():
        content = _utf8_or_windows(content, name, remarks)
    while content.startswith(codecs.BOM_UTF8):
        content = content[len(codecs.BOM_UTF8) :]
    if b"\0" in content[:65536]:
        raise DataError(f"{name} is not a text file. {GIVE}")
    if re.search(rb"\r(?!\n|\Z)", content[:65536]) and (b"\n" not in content[:65536] or b"\r\r\n" in content[:65536]):
        content = re.sub(rb"\r+\n|\r", b"\n", content)
    return content.removesuffix(b"\x1a")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4 and min(even, odd) <= len(start) // 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _utf8_or_windows(content: bytes, name: str, remarks: Remarks) -> bytes:
    try:
        for _ in codecs.iterdecode((content[at : at + _CHUNK] for at in range(0, len(content), _CHUNK)), "utf-8"):
            pass
    except UnicodeDecodeError:
        pass
    else:
        return content
    if re.search(rb"\xc3[\x80-\xbf]|\xe2\x80[\x80-\xbf]|\A\xef\xbb\xbf", content):
        _decode(content, name, "utf-8")  # partly UTF-8, so no code page can be right: name the first bad byte
    if run := re.search(rb"[\xa1-\xff]{5}", content):  # no Western word has five accented letters in a row
        row = content.count(b"\n", 0, run.start()) + 1
        raise DataError(f"{name}, row {row} is neither UTF-8 nor Windows-1252. {_SET_ENCODING}")
    text = _decode(content, name, "cp1252")
    example = re.search(r"[^\n\t,;]{0,20}[^\x00-\x7f][^\r\n\t,;]{0,20}", text)
    remarks.warn(
        f"{name} is not UTF-8, and is read as Windows-1252, as in {quoted(example[0] if example else '')}. "
        "If that looks wrong, set encoding in knockon.toml."
    )
    return text.encode()


def _decode(content: bytes, name: str, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        row = content.count(b"\n", 0, error.start) + 1
        byte = content[error.start : error.start + 1].hex()
        raise DataError(f"{name}, row {row}: the byte 0x{byte} is not {encoding}. {_SET_ENCODING}") from error
    except (LookupError, ValueError) as error:
        raise DataError(f"{name}: there is no encoding {quoted(encoding)} that fits. {_SET_ENCODING}") from error
