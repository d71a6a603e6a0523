"""Running sums of each pixel's counts and of their lagged products."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stklip.jit import kernel
from stream_stklip.science.speckles import Speckles

LAGS = np.array([0, 1, 2, 3, 4, 6, 8, 16, 32])
TILE = 256


@kernel(fastmath=True)
def _accumulate(frames, history, lags, total, products):  # type: ignore[no-untyped-def]
    for start in range(0, frames.shape[1], TILE):
        stop = min(start + TILE, frames.shape[1])
        for t in range(history, frames.shape[0]):
            now, out = frames[t, start:stop], total[start:stop]
            for i in range(stop - start):
                out[i] += now[i]
            for k in range(len(lags)):
                before, out = frames[t - lags[k], start:stop], products[k, start:stop]
                for i in range(stop - start):
                    out[i] += np.float64(now[i]) * np.float64(before[i])


class PixelMoments:
    """Raw sums, so that neither the cuts in a stream nor the order of merging changes them."""

    HISTORY = 32

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._sums: dict[str, NDArray[Any]] = {
            "pairs": np.zeros(len(LAGS), np.int64),
            "sum": np.zeros(shape),
            "products": np.zeros((len(LAGS), *shape)),
        }

    @property
    def frames(self) -> int:
        return int(self._sums["pairs"][0])

    @property
    def sum(self) -> NDArray[np.float64]:
        return self._sums["sum"]

    @property
    def sum_squares(self) -> NDArray[np.float64]:
        return self._sums["products"][0]

    def add(self, frames: NDArray[Any], valid: NDArray[np.bool_]) -> None:
        """Count frames[HISTORY:]. The rows before are context, and invalid rows are all zero."""
        history, rows = self.HISTORY, len(frames)
        self._sums["pairs"] += [np.sum(valid[history:] & valid[history - lag : rows - lag]) for lag in LAGS]
        products = self._sums["products"].reshape(len(LAGS), -1)
        _accumulate(frames.reshape(rows, -1), history, LAGS, self.sum.reshape(-1), products)

    def merge(self, other: "PixelMoments") -> None:
        for name, values in self._sums.items():
            values += other._sums[name]

    def state(self) -> dict[str, NDArray[Any]]:
        return {name: values.copy() for name, values in self._sums.items()}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        for name, values in self._sums.items():
            values[...] = state[name]

    def copy(self) -> "PixelMoments":
        return copy.deepcopy(self)

    def speckles(self, usable: NDArray[np.bool_]) -> Speckles:
        pairs = self._sums["pairs"]
        mean = np.where(usable, self.sum / max(self.frames, 1), np.nan)
        counts = pairs[:, None, None]
        covariance = (self._sums["products"] / np.maximum(counts, 1) - mean**2) * (counts > 0)
        return Speckles(self.frames, mean, covariance[0], LAGS[1:], pairs[1:].copy(), covariance[1:])
