"""Reading and decoding a table's Blosc-LZ4 chunks without the GIL, and only the columns that are wanted.

A pipeline chunk is 4 kB, so a call through HDF5 costs far more than the decoding. Blosc's shuffle stores
byte k of every row together, as a plane, and a column is four planes. Every length in the file is checked.
"""

from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from stream_stklip.jit import kernel
from stream_stklip.sources.table.chunk_index import ENTRY, MAX_ENTRIES, NODE_HEADER_BYTES

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint32]

_pread = types.ExternalFunction("pread", types.intp(types.intc, types.uintp, types.uintp, types.int64))
_memmove = types.ExternalFunction("memmove", types.uintp(types.uintp, types.uintp, types.uintp))
_memset = types.ExternalFunction("memset", types.uintp(types.uintp, types.intc, types.uintp))
_ENTRY_BYTES = ENTRY.itemsize
_SHUFFLED, _STORED, _BIT_SHUFFLED, _UNSPLIT, _LZ4 = 1, 2, 4, 16, 1


class Decoder(NamedTuple):
    """A table's chunks, and one thread's room to decode them."""

    fd: int
    rows: int  # in a chunk
    row_bytes: int
    leaves: NDArray[np.int64]
    entries: NDArray[np.int64]  # of the leaf last read
    held: NDArray[np.int64]  # the first and past-the-last chunk in `entries`
    packed: Bytes
    planes: Bytes


def make_decoder(fd: int, rows: int, row_bytes: int, leaves: NDArray[np.int64]) -> Decoder:
    entries, held = np.empty((MAX_ENTRIES, 4), np.int64), np.zeros(2, np.int64)
    packed, planes = np.empty(rows * row_bytes + 256, np.uint8), np.empty(rows * row_bytes, np.uint8)
    return Decoder(fd, rows, row_bytes, leaves, entries, held, packed, planes)


@kernel(_nrt=False)
def lz4(source: Bytes, at: int, end: int, target: Bytes, to: int, full: int) -> bool:
    """Decode the LZ4 block source[at:end], which must exactly fill target[to:full]."""
    first = to
    while at < end:
        token = np.int64(source[at])
        at += 1
        length = token >> 4
        more = length == 15
        while more and at < end:
            length += source[at]
            more = source[at] == 255
            at += 1
        if length > end - at or length > full - to:
            return False
        _memmove(target.ctypes.data + np.uintp(to), source.ctypes.data + np.uintp(at), length)
        at += length
        to += length
        if end - at < 2:
            break
        back = np.int64(source[at]) | np.int64(source[at + 1]) << 8
        at += 2
        length = (token & 15) + 4
        more = length == 19
        while more and at < end:
            length += source[at]
            more = source[at] == 255
            at += 1
        if back == 0 or back > to - first or length > full - to:
            return False
        if back == 1:
            _memset(target.ctypes.data + np.uintp(to), target[to - 1], length)
            to += length
            continue
        while length:
            # A match may overlap its own output; what has been written then doubles each time.
            step = min(back, length)
            _memmove(target.ctypes.data + np.uintp(to), target.ctypes.data + np.uintp(to - back), step)
            to += step
            length -= step
            back += step
    return at == end and to == full


@kernel(_nrt=False, inline="always")
def _word(data: Bytes, at: int) -> int:
    a, b, c, d = np.int64(data[at]), np.int64(data[at + 1]), np.int64(data[at + 2]), np.int64(data[at + 3])
    return a | b << 8 | c << 16 | d << 24


@kernel(_nrt=False)
def unpack(packed: Bytes, size: int, filtered: bool, planes: Bytes, rows: int, columns: int) -> bool:
    """Fill the planes of the columns whose bits are set. False if the chunk is damaged or of another kind."""
    total = len(planes)
    row_bytes = total // rows
    if filtered and (size < 16 or packed[0] != 2 or _word(packed, 4) != total):
        return False
    flags = packed[2]
    if not filtered or flags & _STORED:
        at = 16 if filtered else 0
        if size != at + total:
            return False
        for plane in range(row_bytes):
            for row in range(rows):
                planes[plane * rows + row] = packed[at + row * row_bytes + plane]
        return True
    if flags >> 5 != _LZ4 or flags & (_SHUFFLED | _BIT_SHUFFLED) != _SHUFFLED:
        return False
    if size < 20 or packed[3] != row_bytes or _word(packed, 8) != total:
        return False
    split = not flags & _UNSPLIT and row_bytes <= 16 and rows >= 128
    length = rows if split else total
    at = _word(packed, 16)
    for stream in range(row_bytes if split else 1):
        if at + 4 > size:
            return False
        stored = _word(packed, at)
        at += 4
        if stored > size - at:
            return False
        if not split or columns >> (stream >> 2) & 1:
            to = stream * length
            if stored == length:
                _memmove(planes.ctypes.data + np.uintp(to), packed.ctypes.data + np.uintp(at), length)
            elif not lz4(packed, at, at + stored, planes, to, to + length):
                return False
        at += stored
    return True


@kernel(_nrt=False)
def load_chunk(decoder: Decoder, chunk: int, ahead: int, columns: int) -> bool:
    """Decode a chunk into `planes`. The addresses of up to `ahead` chunks are fetched at once."""
    fd, rows, _, leaves, entries, held, packed, planes = decoder
    if not held[0] <= chunk < held[1]:
        leaf, past = 0, leaves.shape[1] - 1
        while past - leaf > 1:
            middle = (leaf + past) >> 1
            if leaves[0, middle] <= chunk:
                leaf = middle
            else:
                past = middle
        size = min(leaves[0, past] - chunk, ahead) * _ENTRY_BYTES
        address = leaves[1, leaf] + NODE_HEADER_BYTES + (chunk - leaves[0, leaf]) * _ENTRY_BYTES
        if size <= 0 or _pread(fd, entries.ctypes.data, size, address) != size:
            return False
        held[0], held[1] = chunk, chunk + size // _ENTRY_BYTES
    entry = chunk - held[0]
    size, filtered = entries[entry, 0] & 0xFFFFFFFF, entries[entry, 0] >> 32 == 0
    if entries[entry, 1] != chunk * rows or size > len(packed):
        return False
    if _pread(fd, packed.ctypes.data, size, entries[entry, 3]) != size:
        return False
    return unpack(packed, size, filtered, planes, rows, columns)


@kernel(_nrt=False)
def unshuffle(planes: Bytes, rows: int, column: int, first: int, out: Words) -> None:
    """Fill `out` with a column's values, from row `first` of the chunk."""
    at = 4 * column * rows + first
    a, b, c, d = planes[at:], planes[at + rows :], planes[at + 2 * rows :], planes[at + 3 * rows :]
    for i in range(len(out)):
        out[i] = np.uint32(a[i]) | np.uint32(b[i]) << 8 | np.uint32(c[i]) << 16 | np.uint32(d[i]) << 24


@kernel(_nrt=False)
def read_rows(decoder: Decoder, row: int, columns: NDArray[np.int64], wanted: int, out: Words) -> bool:
    """Fill out[column, row] from the given row on. `wanted` has a bit set for each of the columns."""
    done, rows = np.int64(0), decoder.rows
    while done < out.shape[1]:
        chunk, first = divmod(row + done, rows)
        count = min(rows - first, out.shape[1] - done)
        if not load_chunk(decoder, chunk, np.int64(MAX_ENTRIES), wanted):
            return False
        for i in range(len(columns)):
            unshuffle(decoder.planes, rows, columns[i], first, out[i, done : done + count])
        done += count
    return True
