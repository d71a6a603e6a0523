"""The front of the processor: batches in, screened frames in the ring out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_stklip.batches import Batch, Frames
from stream_stklip.books import FrameState
from stream_stklip.errors import StklipError
from stream_stklip.stages.frames.binner import Binner
from stream_stklip.stages.frames.frame_log import FrameLog
from stream_stklip.stages.frames.ring import Ring
from stream_stklip.stages.frames.screens import FrameScreen, HotPixelScreen, Level
from stream_stklip.stages.kernels.sparse import sum_frames
from stream_stklip.stages.plan import Plan
from stream_stklip.stages.state import State, Stateful
from stream_stklip.stages.statistics.moments import PixelMoments


class Span(NamedTuple):
    """Frames [start, stop) have just become final. A span never crosses the edge of a block or an epoch."""

    start: int
    stop: int
    ends_block: bool


class Intake(Stateful):
    """Bins and screens. Invalid frames are left all zero, after the light curve has recorded them."""

    SAVED = ("binner", "frame_screen", "hot_screen", "log", "settled", "hot", "silent", "away")

    def __init__(
        self,
        plan: Plan,
        held_frames: int,
        first_frame: int = 0,
        verdicts: NDArray[np.uint8] | None = None,
        spare_blocks: int = 0,
    ) -> None:
        """`verdicts`, the frames' states from an earlier pass, take the place of the screens.

        `spare_blocks` keeps frames that much longer, for readers on other threads.
        """
        self.plan, self.held_frames = plan, held_frames
        self._first_frame, self._verdicts = first_frame, verdicts
        self._screening = verdicts is None and not plan.takes_frames
        block = plan.block_frames
        capacity = -(-(held_frames + (2 + spare_blocks) * block + plan.open_frames) // block) * block
        self.ring = Ring(capacity, plan.pixels, plan.dtype)
        self.binner = Binner(plan, self.ring)
        self.binner.closed = self.binner.lit = self.settled = first_frame
        self.frame_screen = FrameScreen(plan.good, plan.settings.flash_veto)
        self.hot_screen = HotPixelScreen(plan.good)
        self.log = FrameLog()
        self.hot = np.zeros(plan.pixels, bool)
        self.silent = np.zeros(plan.pixels, bool)  # on a board that has dropped out at some time
        self.away = np.zeros(plan.pixels, bool)  # and is not back
        self._level: Level | None = None

    def push(self, batch: Batch, lazily: bool = False) -> Iterator[Span]:
        """Use each span before asking for the next: the ring moves on.

        `lazily` leaves closed frames unsettled until they reach the end of a block or an epoch.
        """
        if isinstance(batch, Frames) != self.plan.takes_frames:
            raise StklipError("one run takes either photons or frames, not both")
        if isinstance(batch, Frames):
            steps = self.binner.add_frames(batch)
        else:
            if batch.silent is not None:
                self.away = (batch.silent[self.plan.roi] & self.plan.good).ravel()
                self.silent |= self.away
            elif len(batch):
                self.away[:] = False
            steps = self.binner.add_photons(batch)
        for _ in steps:
            if not lazily or self.binner.closed >= min(self._ends()):
                yield from self.settle()

    def finish(self, stop_frame: int = 0) -> Iterator[Span]:
        """Settle what is left, up to the last photon or to `stop_frame` if that is later."""
        for steps in (self.binner.finish(), self.binner.close(stop_frame)):
            for _ in steps:
                yield from self.settle()
        yield from self.settle(final=True)
        if self.settled % self.plan.block_frames:
            self._review_block()
            yield Span(self.settled, self.settled, True)

    def _ends(self) -> tuple[int, int]:
        """Of the block and of the epoch under way."""
        start, block, epoch = self.settled, self.plan.block_frames, self.plan.epoch_frames
        return start - start % block + block, start - start % epoch + epoch

    def settle(self, final: bool = False) -> Iterator[Span]:
        """Screen the frames that have closed."""
        ring = self.ring
        while (start := self.settled) < self.binner.closed:
            block_end, epoch_end = self._ends()
            if self._screening and self._level is None:
                # At the start and after an outage, a block is judged by itself, so all of it must be in.
                if self.binner.closed < block_end and not final:
                    return
                self._level = self._measure(start, min(block_end, self.binner.closed), least_share=0)
            stop = min(self.binner.closed, block_end, epoch_end)
            rows = next(ring.pieces(start, stop))
            frames, arrivals, whole = ring.frames[rows], ring.arrivals[rows], ring.valid[rows]
            states = np.where(whole, FrameState.VALID, FrameState.LOST).astype(np.uint8)
            if self._screening:
                self.frame_screen.judge(frames, arrivals, states, self._level)
            elif self._verdicts is not None:
                states = self._verdicts[start - self._first_frame : stop - self._first_frame]
            photons = arrivals.sum(axis=1)
            self.log.append(photons, states)
            whole[:] = states == FrameState.VALID
            if not whole.all():
                frames[~whole & (photons != 0)] = 0
            self.settled = stop
            if stop == block_end:
                self._review_block()
            yield Span(start, stop, stop == block_end)

    def _measure(self, start: int, stop: int, least_share: float) -> Level | None:
        rows = next(self.ring.pieces(start, stop))
        valid = self.ring.valid[rows]
        arrivals = self.ring.arrivals[rows][valid]
        if not arrivals.any() or valid.mean() < least_share:
            return None
        return Level.of(arrivals, sum_frames(self.ring.frames[rows], valid) / len(arrivals))

    def _block_start(self, stop: int) -> int:
        return (stop - 1) // self.plan.block_frames * self.plan.block_frames

    def _review_block(self) -> None:
        if not self._screening:
            return
        start = self._block_start(self.settled)
        self._level = self._measure(start, self.settled, least_share=0.25)
        if self._level and self.plan.settings.hot_pixel_veto:
            frames = int(self.ring.validity(start, self.settled).sum())
            self.hot[self.hot_screen.judge(self._level.image * frames, frames)] = True

    def usable(self) -> NDArray[np.bool_]:
        """The pixels whose statistics are whole."""
        return self.plan.good.ravel() & ~self.hot & ~self.silent

    def shown(self) -> NDArray[np.bool_]:
        """Those, and the pixels of a board that has come back. Its dark spell has spoilt only their mean."""
        if self.plan.settings.baseline == "mean":
            return self.usable()
        return self.plan.good.ravel() & ~self.hot & ~self.away

    def add_block_to(self, moments: PixelMoments, stop: int) -> None:
        """Add the block that ended at frame `stop`."""
        start = self._block_start(stop) - moments.HISTORY
        valid = self.ring.validity(start, stop)
        if valid[moments.HISTORY :].any():
            frames = self.ring.read(start, stop).reshape(-1, *self.plan.shape)
            moments.add(frames, valid, start + moments.HISTORY)

    def state(self, oldest_frame: int = 0) -> State:
        """`oldest_frame` is the first that later stages still need."""
        start = max(
            min(oldest_frame, self.settled - self.plan.history_frames), self.settled - self.held_frames, 0
        )
        ring = self.ring.state(start, max(self.binner.closed, self.binner.lit))
        return super().state() | {"ring": ring, "level": self._level and dict(vars(self._level))}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.ring.restore(state["ring"])
        self._level = Level(**state["level"]) if state["level"] else None
