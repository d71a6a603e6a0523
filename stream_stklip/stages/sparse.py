"""Products of photon-count frames with tall matrices, visiting only the lit pixels.

Sums run in pixel order, so a frame's coordinates do not depend on the batch that it came in.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from stream_stklip.jit import kernel

# numba keeps no array in registers, so a row of LANES floats is an LLVM vector, which LLVM splits to suit
# the processor. The intrinsics share the kernels' file because numba's cache watches only that file.
LANES = 64
_TILE_PIXELS = 1024  # this many rows of the matrix stay in the cache while the frames pass
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


@intrinsic
def _load(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _VECTOR), align=4)

    return _lanes(array, types.intp), generate


@intrinsic
def _store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, _VECTOR), align=4)

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def _multiply_add(typing: Any, scale: Any, row: Any, total: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index = ir.IntType(32)
        one = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), arguments[0], index(0))
        spread = builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(index, LANES), None))
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32")
        return builder.call(fused, [spread, arguments[1], arguments[2]])

    return _lanes(types.float32, _lanes, _lanes), generate


@intrinsic
def _lit_bits(typing: Any, array: Any, offset: Any) -> Any:
    """Bit i is set where element offset + i of a uint16 array is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.IntType(16), 64)
        counts = builder.load(_address(context, builder, signature, arguments, vector), align=2)
        return builder.bitcast(builder.icmp_unsigned("!=", counts, ir.Constant(vector, None)), ir.IntType(64))

    return types.uint64(array, types.intp), generate


@kernel
def _gather(frames: NDArray[np.uint16], matrix: NDArray[np.float32], out: NDArray[np.float32]) -> None:
    pixels = frames.shape[1]
    whole = pixels - pixels % 64
    for lane in range(0, matrix.shape[1], LANES):
        for tile in range(0, pixels, _TILE_PIXELS):
            for t in range(len(frames)):
                total = _load(out, t * out.shape[1] + lane)
                for word in range(tile, min(tile + _TILE_PIXELS, whole), 64):
                    bits = _lit_bits(frames, t * pixels + word)
                    while bits:
                        p = word + np.intp(trailing_zeros(bits))
                        bits &= bits - np.uint64(1)
                        row = _load(matrix, p * matrix.shape[1] + lane)
                        total = _multiply_add(np.float32(frames[t, np.uintp(p)]), row, total)
                for p in range(max(tile, whole), min(tile + _TILE_PIXELS, pixels)):
                    row = _load(matrix, p * matrix.shape[1] + lane)
                    total = _multiply_add(np.float32(frames[t, p]), row, total)
                _store(out, t * out.shape[1] + lane, total)


@kernel
def _scatter(frames: NDArray[np.uint16], rows: NDArray[np.float32], out: NDArray[np.float32]) -> None:
    pixels = frames.shape[1]
    whole = pixels - pixels % 64
    for lane in range(0, out.shape[1], LANES):
        for tile in range(0, pixels, _TILE_PIXELS):
            for t in range(len(frames)):
                row = _load(rows, t * rows.shape[1] + lane)
                for word in range(tile, min(tile + _TILE_PIXELS, whole), 64):
                    bits = _lit_bits(frames, t * pixels + word)
                    while bits:
                        p = word + np.intp(trailing_zeros(bits))
                        bits &= bits - np.uint64(1)
                        at = p * out.shape[1] + lane
                        _store(
                            out, at, _multiply_add(np.float32(frames[t, np.uintp(p)]), row, _load(out, at))
                        )
                for p in range(max(tile, whole), min(tile + _TILE_PIXELS, pixels)):
                    at = p * out.shape[1] + lane
                    _store(out, at, _multiply_add(np.float32(frames[t, p]), row, _load(out, at)))


@kernel
def _add_frames(
    frames: NDArray[Any], use: NDArray[np.bool_], total: NDArray[np.float64], squares: NDArray[np.float64]
) -> None:
    for tile in range(0, frames.shape[1], _TILE_PIXELS):
        tile_total, tile_squares = total[tile : tile + _TILE_PIXELS], squares[tile : tile + _TILE_PIXELS]
        for t in range(len(frames)):
            if use[t]:
                part = frames[t, tile : tile + _TILE_PIXELS]
                if len(squares):
                    for p in range(len(part)):
                        value = np.float64(part[p])
                        tile_total[p] += value
                        tile_squares[p] += value * value
                else:
                    for p in range(len(part)):
                        tile_total[p] += part[p]


def lane_matrix(rows: int, columns: int) -> NDArray[np.float32]:
    """Zeros, with the columns padded to whole vectors and each row starting on a cache line."""
    width = -(-columns // LANES) * LANES
    flat = np.zeros(rows * width + 16, np.float32)
    skip = -flat.ctypes.data % 64 // 4
    return flat[skip : skip + rows * width].reshape(rows, width)


def _padded(matrix: NDArray[Any]) -> NDArray[np.float32]:
    padded = lane_matrix(*matrix.shape)
    padded[:, : matrix.shape[1]] = matrix
    return padded


def aligned(matrix: NDArray[Any]) -> NDArray[np.float32]:
    """A copy that the kernels read at full speed."""
    return _padded(matrix)[:, : matrix.shape[1]]


def _in_lanes(matrix: NDArray[Any]) -> NDArray[np.float32]:
    ready = matrix.dtype == np.float32 and matrix.shape[1] % LANES == 0 and matrix.flags.carray
    return matrix if ready else _padded(matrix)


def times_matrix(frames: NDArray[Any], matrix: NDArray[np.float32]) -> NDArray[np.float32]:
    """`frames @ matrix`."""
    if frames.dtype != np.uint16:
        return frames @ matrix
    out = lane_matrix(len(frames), matrix.shape[1])
    _gather(np.ascontiguousarray(frames), _in_lanes(matrix), out)
    return out[:, : matrix.shape[1]]


def transposed_times(frames: NDArray[Any], rows: NDArray[Any]) -> NDArray[np.float32]:
    """`frames.T @ rows`."""
    if frames.dtype != np.uint16:
        return frames.T @ rows.astype(np.float32)
    out = lane_matrix(frames.shape[1], rows.shape[1])
    _scatter(np.ascontiguousarray(frames), _in_lanes(rows), out)
    return out[:, : rows.shape[1]]


def add_frames(
    frames: NDArray[Any],
    use: NDArray[np.bool_],
    total: NDArray[np.float64],
    squares: NDArray[np.float64] | None = None,
) -> None:
    """Add the chosen frames to `total`, and their squares to `squares`."""
    _add_frames(frames, use, total, np.empty(0) if squares is None else squares)


def sum_frames(frames: NDArray[Any], use: NDArray[np.bool_]) -> NDArray[np.float64]:
    total = np.zeros(frames.shape[1])
    add_frames(frames, use, total)
    return total
