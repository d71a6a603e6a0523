"""The stages joined for one causal pass. No I/O and no threads."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from stream_stklip.batches import Batch
from stream_stklip.stages.findings import Findings, frame_counters
from stream_stklip.stages.frames.intake import Intake, Span
from stream_stklip.stages.modes.basis import Basis
from stream_stklip.stages.modes.learner import Epoch, Learner
from stream_stklip.stages.plan import Plan
from stream_stklip.stages.residuals.averages import RESIDUAL, FieldTurn
from stream_stklip.stages.residuals.projector import Projector, ResidualSink
from stream_stklip.stages.state import State
from stream_stklip.stages.statistics.moments import PixelMoments


class Refresher:
    """Runs one refresh at a time, here at once. Runs put one in its place that works beside the stream."""

    shedding = False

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
        self.intake = Intake(plan, plan.held_frames, first_frame)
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
        """With `more_waiting`, projection may be left for a later batch, which costs less in all."""
        self._use(self.intake.push(batch), more_waiting)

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
            self._project()

    def _use(self, spans: Iterator[Span], more_waiting: bool) -> None:
        intake = self.intake
        for start, stop, ends_block in spans:
            if self._unlearnt is None and (valid := intake.ring.validity(start, stop)).any():
                self._unlearnt = start + int(valid.argmax())
            ends_epoch = stop > start and stop % self.plan.epoch_frames == 0
            if ends_block or ends_epoch:
                self._project()
            if ends_block:
                intake.add_block_to(self.moments)
                if not np.array_equal(shown := intake.shown(), self.projector.usable):
                    self.projector.restrict(shown)
            if ends_epoch:
                self._turn_epoch()
        if not more_waiting:
            self._project()

    def _project(self) -> None:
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
            self._project()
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
        frames = ring.read(start, stop, out=self._epoch_buffer)
        epoch = Epoch(frames, ring.validity(start, stop), self.intake.usable(), stop)
        self._unlearnt = None
        self.intake.binner.books["refreshes"] += 1
        return lambda: self.learner.refresh(epoch)

    def counters(self) -> dict[str, int]:
        return self.intake.binner.books | frame_counters(self.intake.log.by_state)

    def findings(self, tail_frames: int | None = None) -> Findings:
        """With `tail_frames`, only the end of the light curve is copied."""
        intake, binner = self.intake, self.intake.binner
        self.projector.flush()
        return Findings(
            self.plan,
            binner.start_us or 0,
            self.counters(),
            binner.counts.copy(),
            *intake.log.tail(tail_frames),
            intake.hot.copy(),
            intake.silent.copy(),
            self.moments.copy(),
            self.projector.averages.settled_copy(),
            self._final_basis or self.projector.basis,
            binner.clock_steps,
        )

    def glance(self) -> tuple[int, NDArray[np.float32], NDArray[np.float32], NDArray[np.float64]] | None:
        """A recent frame's index, the frame, its residual and the running average (NaN at first)."""
        plan, projector, ring = self.plan, self.projector, self.intake.ring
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
            "moments": self.moments.state(),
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
