"""Writes a small .sas7bdat, which pyreadstat cannot: 32-bit, uncompressed, with one page of headers and one of rows."""

import datetime as dt
import struct

import polars as pl

_MAGIC = bytes(12) + bytes.fromhex("c2ea8160 b31411cf bd920800 09c7318c 181f1011")
_PAGE, _WIDTH, _UTF8 = 1 << 15, 16, 20
_EPOCH = dt.date(1960, 1, 1)


def write_sas7bdat(frame, path, column_labels=None):
    rows = [b"".join(map(_cell, row, frame.dtypes)) for row in frame.rows()]
    start = _at(1024, {0: _MAGIC, 37: b"\1\2" + b"1", 70: bytes([_UTF8]), 84: b"SAS FILE", 216: b"9.0401M0"})
    start[196:208] = struct.pack("<III", len(start), _PAGE, 2)
    data = _at(_PAGE, {16: struct.pack("<HH", 0x100, len(rows)), 24: b"".join(rows)})
    path.write_bytes(start + _page_of(_subheaders(frame, column_labels or {})) + data)


def _at(size, pieces):
    block = bytearray(size)
    for offset, piece in pieces.items():
        block[offset : offset + len(piece)] = piece
    return block


def _cell(value, dtype):
    if dtype == pl.String:
        return (value or "").encode().ljust(_WIDTH)
    number = (value - _EPOCH).days if dtype == pl.Date else value
    return struct.pack("<d", number) if number is not None else bytes.fromhex("0000000000feffff")


def _subheaders(frame, labels):
    text, names, places, formats, offset = bytearray(32), b"", b"", [], 0

    def stored(words):
        text.extend(words.encode())
        return struct.pack("<HHH", 0, len(text) - len(words.encode()), len(words.encode()))

    def listing(signature, entries):
        return signature + struct.pack("<H6x", len(entries) + 8) + entries + bytes(8)

    for name, dtype in frame.schema.items():
        width, kind = (_WIDTH, 2) if dtype == pl.String else (8, 1)
        names += stored(name) + bytes(2)
        places += struct.pack("<IIHBx", offset, width, 0, kind)
        shown = stored("DATE" if dtype == pl.Date else "") + stored(labels.get(name, ""))
        formats.append(_at(52, {0: b"\xfe\xfb\xff\xff", 34: shown}))
        offset += width
    sizes = {0: b"\xf7" * 4, 20: struct.pack("<II8xI", offset, frame.height, frame.width)}
    return [
        _at(480, sizes),
        b"\xf6" * 4 + struct.pack("<I4x", frame.width),
        listing(b"\xfd\xff\xff\xff", text[8:]),
        listing(b"\xff" * 4, names),
        listing(b"\xfc\xff\xff\xff", places),
        *formats,
    ]


def _page_of(subheaders):
    pieces, end = {16: struct.pack("<HHH", 0, len(subheaders), len(subheaders))}, _PAGE
    for number, subheader in enumerate(subheaders):
        end -= len(subheader)
        pieces |= {24 + 12 * number: struct.pack("<II", end, len(subheader)), end: subheader}
    return _at(_PAGE, pieces)
