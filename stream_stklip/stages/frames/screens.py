"""Screens for what is not starlight: outages, cosmic-ray flashes and pixels that turn hot.

Each judges a block of frames by the few blocks before it and by nothing older, so a cluster shard that
reads a short lead-in comes to the same verdicts as one long run.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stklip.books import FrameState
from stream_stklip.stages.kernels.binning import SLICES
from stream_stklip.stages.state import Stateful

_OUTAGE_PHOTONS = 16  # an empty stretch that should have held this many has a chance of 1e-7
_FLASH_SIGMAS = 10
_FLASH_LONGEST_FRAMES = 5  # a longer rise is the star, the seeing or the AO loop
_HOT_BLOCKS_BACK = 3
LEAD_IN_BLOCKS = _HOT_BLOCKS_BACK + 2


def _ceiling(counts: NDArray[Any], least_ratio: float) -> float:
    """The count above which a frame is an outlier."""
    median = float(np.median(counts))
    sigma = max(1.4826 * float(np.median(np.abs(counts - median))), (median + 1) ** 0.5)
    return max(median + _FLASH_SIGMAS * sigma, least_ratio * median)


@dataclass(frozen=True, eq=False)
class Level:
    """What normal frames look like, taken from one block."""

    photons: float
    total_ceiling: float
    slice_ceiling: float
    image: NDArray[np.float64]

    @classmethod
    def of(cls, arrivals: NDArray[np.int64], image: NDArray[np.float64]) -> "Level":
        totals = arrivals.sum(axis=1)
        lit = totals > 0
        if np.median(totals[lit]) >= _OUTAGE_PHOTONS:
            arrivals, totals = arrivals[lit], totals[lit]
        # The median resists flashes; where it is too coarse, a clipped mean stands in.
        photons = max(float(np.median(totals)), float(np.minimum(totals, 3).mean()))
        return cls(photons, _ceiling(totals, 1.2), _ceiling(arrivals.max(axis=1), 1.5), image)

    def is_usual(self, totals: NDArray[np.int64], arrivals: NDArray[np.int64]) -> bool:
        """No frame is dark or bright, as nearly always."""
        return bool(
            totals.all() and totals.max() <= self.total_ceiling and arrivals.max() <= self.slice_ceiling
        )


class FrameScreen(Stateful):
    """Finds outages and flashes."""

    SAVED = ("dark_run", "bright_run")

    def __init__(self, good: NDArray[np.bool_], veto_flashes: bool) -> None:
        self.good, self.veto_flashes = good.ravel(), veto_flashes
        self.dark_run = 0
        self.bright_run = 0

    def judge(
        self,
        frames: NDArray[Any],
        arrivals: NDArray[np.int64],
        states: NDArray[np.uint8],
        level: Level | None,
    ) -> None:
        """Mark in `states` the valid frames that fail. With no level, the whole block was dark."""
        totals = arrivals.sum(axis=1)
        if level and level.is_usual(totals, arrivals):
            self.dark_run = self.bright_run = 0
            return
        whole = states == FrameState.VALID
        dark_run, self.dark_run = _run_lengths(totals == 0, self.dark_run)
        if level is None:
            states[whole] = FrameState.OUTAGE
            return
        states[whole & (dark_run * level.photons >= _OUTAGE_PHOTONS)] = FrameState.OUTAGE
        if self.veto_flashes:
            peaks = arrivals.max(axis=1)
            bright = (totals > level.total_ceiling) | (peaks > level.slice_ceiling)
            bright_run, self.bright_run = _run_lengths(bright, self.bright_run)
            for t in np.flatnonzero(whole & bright & (bright_run <= _FLASH_LONGEST_FRAMES)):
                sudden = peaks[t] > max(level.slice_ceiling, 2 * (totals[t] - peaks[t]) / (SLICES - 1))
                if self._spread_over_the_array(frames[t], level, sudden):
                    states[t] = FrameState.FLASH

    def _spread_over_the_array(self, frame: NDArray[Any], level: Level, sudden: bool) -> bool:
        """Starlight follows the halo; a flash lights many pixels, and those that are usually faint."""
        usual = level.image[self.good]
        # Counted pixel by pixel, so that one noisy pixel can't pass for a flash.
        lit, chance = frame[self.good] > 0, -np.expm1(-usual)
        if sudden and lit.sum() - chance.sum() > 5 * np.sqrt((chance * (1 - chance)).sum() + 1):
            return True
        excess, faint = frame[self.good] - usual, usual <= np.median(usual)
        faint_excess = float(np.minimum(excess[faint], 5 * np.sqrt(usual[faint] + 1)).sum())
        least = max(0.25 * float(excess.sum()), 5 * float(np.sqrt(usual[faint].sum() + 4)))
        return faint_excess > least


def _run_lengths(flags: NDArray[np.bool_], carried: int) -> tuple[NDArray[np.int64], int]:
    """For each element, how many flags in a row end there; and the run carried on to the next call."""
    index = np.arange(len(flags))
    runs = index - np.maximum.accumulate(np.where(flags, -1 - carried, index))
    return runs, int(runs[-1])


class HotPixelScreen(Stateful):
    """Finds pixels whose rate jumps while their neighbours' does not.

    A planet is steady, and a speckle that brightens is wider than a pixel, so neither qualifies.
    """

    SAVED = ("sums", "frames")

    def __init__(self, good: NDArray[np.bool_]) -> None:
        self.good = good
        self.sums = np.zeros((_HOT_BLOCKS_BACK, good.size))
        self.frames = [0] * _HOT_BLOCKS_BACK

    def judge(self, total: NDArray[np.float64], frames: int) -> NDArray[np.intp]:
        """The pixels that have turned hot, given a block's sum over its valid frames."""
        hot = np.empty(0, np.intp)
        # The oldest block at hand, since the latest may already hold part of the jump.
        oldest = next((i for i, count in enumerate(self.frames) if count), None)
        if oldest is not None:
            scale = frames / self.frames[oldest]
            before = self.sums[oldest] * scale
            excess = total - before
            suspects = np.flatnonzero((excess > before) & (excess > 0))
            noise = np.sqrt(total[suspects] + (before[suspects] + 1) * scale)
            hot = self._isolated(suspects[excess[suspects] > 8 * noise], excess, total)
        self.sums = np.vstack((self.sums[1:], total))
        self.frames = [*self.frames[1:], frames]
        return hot

    def _isolated(
        self, suspects: NDArray[np.intp], excess: NDArray[np.float64], total: NDArray[np.float64]
    ) -> NDArray[np.intp]:
        if not len(suspects):
            return suspects
        y, x = np.divmod(suspects, self.good.shape[1])

        def runner_up(image: NDArray[np.float64]) -> NDArray[np.float64]:
            """The second highest neighbour, so that two hot pixels side by side don't excuse each other."""
            padded = np.pad(
                np.where(self.good, image.reshape(self.good.shape), -np.inf), 1, constant_values=-np.inf
            )
            around = [padded[y + dy, x + dx] for dy in range(3) for dx in range(3) if (dy, dx) != (1, 1)]
            second: NDArray[np.float64] = np.sort(around, axis=0)[-2]
            return np.where(np.isfinite(second), second, np.inf)

        alone = (runner_up(excess) < 0.2 * excess[suspects]) & (runner_up(total) < 0.7 * total[suspects])
        # Without neighbours on opposite sides, as in a corner, it may be the flank of a speckle.
        good = np.pad(self.good, 1)
        pairs = [
            good[y + dy, x + dx] & good[y + 2 - dy, x + 2 - dx] for dy, dx in ((0, 0), (0, 1), (0, 2), (1, 0))
        ]
        return suspects[alone & np.any(pairs, axis=0)]
