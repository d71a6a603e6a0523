"""The preallocated ring of recent frames."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stklip.stages.kernels.binning import SLICES
from stream_stklip.stages.state import State


class Ring:
    """Frame k lives in row k mod capacity. Frames before 0 read as invalid."""

    def __init__(self, capacity: int, pixels: int, dtype: np.dtype[Any]) -> None:
        self.capacity = capacity
        self.frames = np.zeros((capacity, pixels), dtype)
        self.arrivals = np.zeros((capacity, SLICES), np.int64)
        self.valid = np.zeros(capacity, bool)

    def rows(self, start: int, stop: int) -> slice | NDArray[np.intp]:
        """A slice where that is possible, so what it indexes may be a view."""
        row = start % self.capacity
        if 0 <= stop - start <= self.capacity - row:
            return slice(row, row + stop - start)
        return np.arange(start, stop) % self.capacity

    def pieces(self, start: int, stop: int) -> Iterator[slice]:
        """The one or two runs of rows that hold frames [start, stop)."""
        while start < stop:
            row = start % self.capacity
            count = min(stop - start, self.capacity - row)
            yield slice(row, row + count)
            start += count

    def read(self, start: int, stop: int, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Frames [start, stop) in one piece: copied into `out` if given, else a view where possible."""
        parts = [self.frames[rows] for rows in self.pieces(start, stop)] or [self.frames[:0]]
        if out is not None:
            return np.concatenate(parts, out=out[: stop - start])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def validity(self, start: int, stop: int) -> NDArray[np.bool_]:
        return self.valid[self.rows(start, stop)].copy()

    def clear(self, start: int, stop: int) -> None:
        """Ready these rows for reuse. Rows that took no photon are not touched, so a long gap is cheap."""
        for rows in self.pieces(start, stop):
            if np.count_nonzero(self.valid[rows]) or np.count_nonzero(self.arrivals[rows]):
                self.frames[rows] = 0
                self.arrivals[rows] = 0
                self.valid[rows] = False

    def state(self, start: int, stop: int) -> State:
        rows = np.arange(start, stop) % self.capacity  # never a slice: these must be copies
        return {
            "start": start,
            "frames": self.frames[rows],
            "arrivals": self.arrivals[rows],
            "valid": self.valid[rows],
        }

    def restore(self, state: State) -> None:
        rows = self.rows(state["start"], state["start"] + len(state["valid"]))
        self.frames[rows], self.arrivals[rows], self.valid[rows] = (
            state["frames"],
            state["arrivals"],
            state["valid"],
        )
