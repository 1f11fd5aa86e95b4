"""What a Parquet file unpacks to, from its footer. polars does not say until it has unpacked it all."""

import io

from knockon.support.untyped import Thrift

_LEAST_BYTES_PER_VALUE = 4


def unpacked_size(content: bytes) -> tuple[int, int]:
    """The least bytes, and the number of values. The numbers are those of fields in the format's parquet.thrift."""
    length = int.from_bytes(content[-8:-4], "little")
    if not content.endswith(b"PAR1") or length > len(content) - 12:
        raise ValueError("it is cut short, or has no footer")
    try:
        footer = _value(io.BytesIO(content[-8 - length : -8]), 12)
        widths = [element.get(2, 0) * (element[1] == 7) for element in footer[2] if 1 in element]
        size = values = 0
        for group in footer[4]:
            for width, column in zip(widths, group[1], strict=True):
                about = column[3]
                values += (count := max(about[5], group[3]))
                size += max(about[6], about.get(16, {}).get(1, 0), count * max(width, _LEAST_BYTES_PER_VALUE))
    except (LookupError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError("its footer makes no sense") from error
    return size, values


def _value(stream: io.BytesIO, kind: int) -> Thrift:
    """One value in Thrift's compact protocol. A structure is a dict by the numbers of its fields."""
    if kind in (4, 5, 6):
        return (number := _unsigned(stream)) >> 1 ^ -(number & 1)
    if kind == 12:
        fields, field = {}, 0
        while header := stream.read(1)[0]:
            field = field + (header >> 4) if header >> 4 else _value(stream, 4)
            fields[field] = None if header & 15 in (1, 2) else _value(stream, header & 15)
        return fields
    if kind in (9, 10):
        header = stream.read(1)[0]
        return [_value(stream, header & 15) for _ in range(header >> 4 if header >> 4 < 15 else _unsigned(stream))]
    size = _unsigned(stream) if kind == 8 else {1: 1, 2: 1, 3: 1, 7: 8, 13: 16}[kind]
    if len(stream.read(min(size, 2**31))) < size:
        raise IndexError(size)
    return None


def _unsigned(stream: io.BytesIO) -> int:
    number = 0
    for shift in range(0, 70, 7):
        number |= ((byte := stream.read(1)[0]) & 127) << shift
        if byte < 128:
            return number
    raise IndexError(number)
