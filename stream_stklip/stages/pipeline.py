"""The stages joined for one causal pass. No I/O and no threads."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from stream_stklip.batches import Batch
from stream_stklip.result import Result
from stream_stklip.stages.findings import Findings, frame_counters
from stream_stklip.stages.frames.intake import Intake, Span
from stream_stklip.stages.modes.basis import Basis
from stream_stklip.stages.modes.learner import Epoch, Learner
from stream_stklip.stages.plan import Plan
from stream_stklip.stages.residuals.averages import RESIDUAL, FieldTurn
from stream_stklip.stages.residuals.projector import Projector, ResidualSink
from stream_stklip.stages.state import State
from stream_stklip.stages.statistics.moments import PixelMoments

JOBS_ASIDE = 3
_Value = TypeVar("_Value")


class Refresher:
    """Does the work that the stream need not wait for, here at once. Runs put threads in its place."""

    shedding = False

    def aside(self, job: Callable[[], _Value]) -> Callable[[], _Value]:
        """Jobs run in order, at most `JOBS_ASIDE` unfinished. Returns a function that gives the value."""
        value = job()
        return lambda: value

    def start(self, job: Callable[[], Basis]) -> None:
        self._basis = job()

    def collect(self, wait_regardless: bool) -> Basis | None:
        """The last refresh's basis; None if it is overdue and need not be waited for."""
        return self._basis

    @property
    def busy(self) -> bool:
        return False


class Pipeline:
    """The basis learnt from one epoch takes effect at the end of the next.

    So the outcome depends on the data alone, not on how it was cut into batches or how fast it came.
    """

    def __init__(
        self,
        plan: Plan,
        reference: Basis | None = None,
        refresher: Refresher | None = None,
        first_frame: int = 0,
    ) -> None:
        plan.check_memory(plan.held_frames)
        self.plan = plan
        self.on_residuals: ResidualSink | None = None
        self.intake = Intake(plan, plan.held_frames, first_frame, spare_blocks=JOBS_ASIDE)
        self.moments = PixelMoments(plan.shape)
        self.learner = Learner(plan, reference)
        self.projector = Projector(plan, self.intake.ring, first_frame)
        self.refresher = refresher or Refresher()
        self._turn = FieldTurn(plan, self.intake.binner)
        self._epoch_buffer = np.empty((plan.held_frames - plan.epoch_frames, plan.pixels), plan.dtype)
        self._pending = False  # a refresh has started, and its basis has not taken effect
        self._unlearnt: int | None = None  # the first valid frame that no refresh has been given
        self._final_basis: Basis | None = None

    def push(self, batch: Batch, more_waiting: bool = False) -> None:
        """With `more_waiting`, frames wait for `catch_up` or the end of their block, which costs less.

        So does their projection, while there is no one to give residuals to.
        """
        self._use(self.intake.push(batch, more_waiting), more_waiting or self.on_residuals is None)

    def catch_up(self) -> None:
        self._use(self.intake.settle(), self.on_residuals is None)

    def finish(self) -> None:
        """Close the open frames, learn from the last of them, and emit those still held."""
        self._use(self.intake.finish(), False)
        self._final_basis = (
            self.refresher.collect(wait_regardless=True) if self._pending else self.projector.basis
        )
        if self._unlearnt is not None:
            self._final_basis = self._next_refresh()()
        if self._final_basis and not self.projector.basis:
            self.projector.install(self._final_basis)
            self.project()

    def _use(self, spans: Iterator[Span], more_waiting: bool) -> None:
        intake = self.intake
        for start, stop, ends_block in spans:
            if self._unlearnt is None and (valid := intake.ring.validity(start, stop)).any():
                self._unlearnt = start + int(valid.argmax())
            ends_epoch = stop > start and stop % self.plan.epoch_frames == 0
            if ends_block or ends_epoch:
                self.project()
            if ends_block:
                self.refresher.aside(partial(intake.add_block_to, self.moments, stop))
                if not np.array_equal(shown := intake.shown(), self.projector.usable):
                    self.projector.restrict(shown)
            if ends_epoch:
                self._turn_epoch()
        if not more_waiting:
            self.project()

    def project(self) -> None:
        """Emit every residual that can be made."""
        if self.projector.basis:
            self.projector.project(self.intake.settled, self._turn.at_block, self.on_residuals)
        elif self._unlearnt is None and not self._pending:
            self.projector.next_frame = self.intake.settled  # nothing valid yet, so nothing to hold

    def _turn_epoch(self) -> None:
        books, projector = self.intake.binner.books, self.projector
        if self._pending:
            basis = self.refresher.collect(wait_regardless=projector.basis is None)
            if basis is None:
                books["refreshes_missed"] += 1
                self._unlearnt = None
                return
            self._pending = False
            projector.install(basis)
            self.project()
        if self._unlearnt is None:
            return
        if projector.basis is None and self.intake.settled - self._unlearnt < self.plan.warm_up_frames:
            return
        if projector.basis and self.refresher.shedding:
            books["refreshes_shed"] += 1
            self._unlearnt = None
        else:
            self.refresher.start(self._next_refresh())
            self._pending = True

    def _next_refresh(self) -> Callable[[], Basis]:
        assert self._unlearnt is not None
        ring, start, stop = self.intake.ring, self._unlearnt - 2 * self.plan.lags, self.intake.settled
        frames = self.refresher.aside(lambda: ring.read(start, stop, out=self._epoch_buffer))
        valid, usable = ring.validity(start, stop), self.intake.usable()
        self._unlearnt = None
        self.intake.binner.books["refreshes"] += 1
        return lambda: self.learner.refresh(Epoch(frames(), valid, usable, stop))

    def counters(self) -> dict[str, int]:
        return self.intake.binner.books | frame_counters(self.intake.log.by_state)

    def snapshot(self, tail_frames: int | None = None) -> Callable[[], Result]:
        """A function that makes the result as of now, on any thread.

        With `tail_frames`, only the end of the light curve is copied.
        """
        intake, binner = self.intake, self.intake.binner
        self.project()
        self.projector.flush()
        moments = self.refresher.aside(self.moments.copy)
        found = partial(
            Findings,
            self.plan,
            binner.start_us or 0,
            self.counters(),
            binner.counts.copy(),
            *intake.log.tail(tail_frames),
            intake.hot.copy(),
            intake.silent.copy(),
            averages=self.projector.averages.settled_copy(),
            basis=self._final_basis or self.projector.basis,
            clock_steps=binner.clock_steps,
        )
        return lambda: found(moments()).result()

    def glance(self) -> tuple[int, NDArray[np.float32], NDArray[np.float32], NDArray[np.float64]] | None:
        """A recent frame's index, the frame, its residual and the running average (NaN at first)."""
        plan, projector, ring = self.plan, self.projector, self.intake.ring
        self.project()
        residual = np.full(plan.shape, np.nan, np.float32)
        index = self.intake.settled - 1
        if projector.latest and index - projector.latest[0] <= plan.history_frames:
            index = projector.latest[0]
            residual = projector.residuals(np.array([index]), projector.latest[1]).images[0]
        elif not ring.validity(index, index + 1)[0]:
            return None
        raw = np.where(plan.good, ring.read(index, index + 1).reshape(plan.shape), np.nan).astype(np.float32)
        projector.flush()
        return index, raw, residual, projector.averages.running_mean(RESIDUAL)

    def state(self) -> State:
        """Waits for a refresh under way; `refresher.busy` tells whether there is one."""
        projector = self.projector
        pending = self.refresher.collect(wait_regardless=True) if self._pending else None
        projector.flush()
        oldest = min(projector.next_frame, self.intake.settled if self._unlearnt is None else self._unlearnt)
        return {
            "intake": self.intake.state(oldest - 2 * self.plan.lags),
            "moments": self.refresher.aside(self.moments.state)(),
            "learner": self.learner.state(),
            "averages": projector.averages.state(),
            "next_frame": projector.next_frame,
            "usable": projector.usable,
            "basis": projector.basis and projector.basis.state(),
            "pending": pending and pending.state(),
            "unlearnt": self._unlearnt,
        }

    def restore(self, state: State) -> None:
        self.intake.restore(state["intake"])
        self.moments.restore(state["moments"])
        self.learner.restore(state["learner"])
        self.projector.averages.restore(state["averages"])
        self.projector.next_frame, self.projector.usable = state["next_frame"], state["usable"]
        self._unlearnt, self._pending = state["unlearnt"], bool(state["pending"])
        if state["basis"]:
            self.projector.install(Basis.from_state(state["basis"]))
        if state["pending"]:
            self.refresher.start(lambda: Basis.from_state(state["pending"]))
