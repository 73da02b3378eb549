"""Tells from its header whether a netCDF 3 file is whole.

The netCDF library reads the lost end of such a file as zeros, as after a download that broke off.
"""

import math
from pathlib import Path
from typing import BinaryIO

_ITEM_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)
"""By the number of the type."""


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    def __init__(self, stream: BinaryIO, version: int) -> None:
        self._stream = stream
        self.count_size = 8 if version == 5 else 4
        self.offset_size = 4 if version == 1 else 8

    def number(self, size: int = 0) -> int:
        size = size or self.count_size
        if len(found := self._stream.read(size)) < size:
            raise EOFError
        return int.from_bytes(found)

    def entries(self) -> range:
        self.number(4)  # The tag says what the list holds, which its place says too.
        return range(self.number())

    def skip_items(self, item_size: int = 1) -> None:
        self._stream.seek(_padded(self.number() * item_size), 1)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_items()
            self.skip_items(_ITEM_SIZES[self.number(4)])


def _end_of_data(header: _Header) -> int:
    records, lengths = header.number(), []
    if records == 256**header.count_size - 1:  # A stream does not say how many records it has.
        records = 0
    for _ in header.entries():
        header.skip_items()
        lengths.append(header.number())
    header.skip_attributes()
    fixed: list[tuple[int, int]] = []
    growing: list[tuple[int, int]] = []
    for _ in header.entries():
        header.skip_items()
        shape = [lengths[header.number()] for _ in range(header.number())]
        header.skip_attributes()
        size = _ITEM_SIZES[header.number(4)] * math.prod(filter(None, shape))
        header.number()  # This is the size too, but it overflows for a large variable.
        (growing if 0 in shape else fixed).append((header.number(header.offset_size), size))
    stride = sum(_padded(size) if len(growing) > 1 else size for _, size in growing)
    last = [(start + (records - 1) * stride, size) for start, size in growing if records]
    return max(map(sum, fixed + last), default=0)


def is_cut_short(path: Path) -> bool:
    with path.open("rb") as stream:
        if (head := stream.read(4)) not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return False
        try:
            return _end_of_data(_Header(stream, head[3])) > path.stat().st_size
        except EOFError:
            return True
        except (IndexError, OverflowError, ValueError, OSError):
            return False  # The library names what is wrong with such a header.
