"""Many leading eigenvectors of a symmetric matrix, by block Lanczos with thick restarts.

Narrow blocks reach a high polynomial degree for the work spent, which a steep spectrum and a flat one both
need. ARPACK's single vectors would leave the products bound by memory, at a tenth of the speed.
"""

import logging
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

_TOLERANCE = 1e-6  # a mode's residual, over its eigenvalue
_FLOOR = 1e-2  # but weak modes are held only to this share of the first's
_RESTARTS = 100


def _block_width(wanted: int) -> int:
    return 8 if wanted < 64 else 16


def space_rows(wanted: int) -> int:
    """The most vectors that are held at once."""
    return 3 * wanted + 40 * _block_width(wanted)


def _next_block(rows: Matrix, known: Matrix, rng: np.random.Generator) -> Matrix:
    """Orthonormalise rows that are nearly normal to `known`. Random ones replace any that have run out."""
    for _ in range(4):
        power, axes = np.linalg.eigh(rows @ rows.T)
        spent = power <= max(1e-14 * power[-1], 1e-28)
        rows = (axes / np.sqrt(np.where(spent, 1, power))).T @ rows
        if power[0] > max(1e-4 * power[-1], 1e-20):
            break
        rows[spent] = rng.standard_normal((spent.sum(), rows.shape[1])) / rows.shape[1] ** 0.5
        for _ in range(2):
            rows -= (rows @ known.T) @ known
    return rows


def lanczos(multiply: Callable[[Matrix], Matrix], size: int, wanted: int, kept: int) -> tuple[Matrix, Matrix]:
    """The `kept` largest eigenvalues and their vectors, as rows, of which the first `wanted` have converged.

    The matrix must have a norm near one or above, and more than `space_rows(wanted)` rows.
    """
    rng, width = np.random.default_rng(0), _block_width(wanted)
    space = np.empty((space_rows(wanted), size))
    projected = np.zeros((len(space), len(space)))  # its lower triangle
    block = _next_block(rng.standard_normal((width, size)), space[:0], rng)
    filled, restarts, check_at = 0, 0, kept + 4 * width
    while True:
        first, filled = filled, filled + width
        space[first:filled] = block
        rest = multiply(block)
        # Nearly all of the product lies in the last two blocks; the second sweep mends rounding.
        for start in (max(first - width, 0) if first > kept else 0, 0):
            overlap = rest @ space[start:filled].T
            rest -= overlap @ space[start:filled]
            projected[first:filled, start:filled] += overlap
        block = _next_block(rest, space[:filled], rng)
        full = filled + width > len(space)
        if filled < check_at and not full:
            continue

        values, mix = np.linalg.eigh(projected[:filled, :filled])
        values, mix = values[::-1][:kept], mix.T[::-1][:kept].copy()
        error = np.linalg.norm(mix[:wanted, first:] @ (rest @ block.T), axis=1)
        if np.all(error <= _TOLERANCE * np.maximum(values[:wanted], _FLOOR * abs(values[0]))):
            return values, mix @ space[:filled]
        if full:
            space[:kept], filled, restarts = mix @ space[:filled], kept, restarts + 1
            projected[:] = 0
            projected[:kept, :kept] = np.diag(values)
            if restarts == _RESTARTS:
                logging.getLogger(__name__).warning("the weakest modes did not converge; use fewer --modes")
                return values, space[:kept].copy()
        check_at = filled + max(filled // 3, 4 * width)
