"""The two-pass run: gather statistics over shards of time, solve once, then project."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np

from stream_stklip.batches import Batch
from stream_stklip.books import FrameState
from stream_stklip.runs.stretches import Stretch
from stream_stklip.runs.threads import read_ahead
from stream_stklip.sinks.terminal import Progress
from stream_stklip.sources.base import Recording
from stream_stklip.stages.findings import Findings, frame_counters
from stream_stklip.stages.modes import eigenbasis
from stream_stklip.stages.modes.basis import Basis
from stream_stklip.stages.plan import Plan
from stream_stklip.stages.residuals.averages import Averages
from stream_stklip.stages.residuals.projector import ResidualSink
from stream_stklip.stages.shards import passes
from stream_stklip.stages.shards.passes import Shard, Stopped
from stream_stklip.stages.shards.pilot import Zones
from stream_stklip.stages.shards.seams import hot_at_start
from stream_stklip.stages.state import State
from stream_stklip.stages.statistics.covariance import LagSums
from stream_stklip.stages.statistics.moments import PixelMoments

Pass = Callable[..., State]
Found = TypeVar("Found")
Look = Callable[[Plan, passes.Reader, int, int], Found]


class Workers(Protocol):
    """Whatever runs a pass over shards: this process, or a cluster."""

    def shard_frames(self, stretch: Stretch) -> int: ...

    def look(self, job: Look[Found], stretch: Stretch) -> Found:
        """`job(plan, read, start, stop)`, which reads only a little of the stretch."""

    def fold(
        self, job: Pass, stretch: Stretch, shards: list[Shard], shared: Any, sink: ResidualSink | None
    ) -> State:
        """The merged summaries of `job(plan, read, shard, shared)`; with a sink, that is passed too."""


class ThisProcess:
    """Takes the shards in turn. `done` holds each pass's running summary, for `after_shard` to checkpoint."""

    def __init__(self, recording: Recording, progress: Progress, shard_us: int | None = None) -> None:
        self.recording, self.progress, self.shard_us = recording, progress, shard_us
        self.done: State = {}
        self.after_shard: Callable[[], None] | None = None
        self.after_batch: Callable[[], None] = lambda: None
        self._folds = 0

    def shard_frames(self, stretch: Stretch) -> int:
        return self.shard_us // stretch.plan.bin_us if self.shard_us else stretch.stop - stretch.start

    def _reader(self, stretch: Stretch, shown: bool) -> passes.Reader:
        def read(start: int, stop: int) -> Iterator[Batch]:
            with read_ahead(
                stretch.read(self.recording, stretch.time_us(start), stretch.time_us(stop))
            ) as batches:
                for batch in batches:
                    yield batch
                    self.after_batch()
                    if shown:
                        self.progress.reach(batch.watermark_us - stretch.time_us(stretch.start))

        return read

    def look(self, job: Look[Found], stretch: Stretch) -> Found:
        return job(stretch.plan, self._reader(stretch, shown=False), stretch.start, stretch.stop)

    def fold(
        self, job: Pass, stretch: Stretch, shards: list[Shard], shared: Any, sink: ResidualSink | None
    ) -> State:
        self.progress.begin(job.__name__, stretch.time_us(stretch.stop) - stretch.time_us(stretch.start))
        self._folds += 1
        name = f"{self._folds} {job.__name__}"
        reached, summary = self.done.get(name, (0, None))
        for shard in shards:
            if summary is not None and shard.stop <= reached:
                continue
            read = self._reader(stretch, shown=True)
            try:
                found = job(stretch.plan, read, shard, shared, *[sink] * bool(sink))
            except Stopped:
                if summary is None:
                    raise
                return dict(summary, stopped=True)
            summary = found if summary is None else passes.merge(stretch.plan.good, summary, found)
            if "stopped" in summary:
                break
            if self.after_shard:
                self.done[name] = (shard.stop, summary)
                self.after_shard()
        return dict(summary)


class TwoPass:
    """Making one surveys the stretch; `lag_blocks`, `solve` and `project` are the steps that follow."""

    def __init__(self, stretch: Stretch, workers: Workers, reference: Basis | None = None) -> None:
        self.stretch, self.workers, self.reference = stretch, workers, reference
        self.plan = plan = stretch.plan
        plan.check_memory(passes.PILOT_FRAMES // 2 + plan.history_frames)
        lit = workers.look(passes.last_light, stretch)
        guess = None
        if plan.rank and not reference:
            guess = workers.look(passes.pilot, replace(stretch, stop=lit))
        self._shard_frames = workers.shard_frames(stretch)
        # The last shard goes on through the dark, since losses there belong in the books.
        shards = [replace(shard, run_stop=stretch.stop) for shard in self._cut(lit)]
        shards[-1] = replace(shards[-1], stop=stretch.stop)
        self._surveyed = surveyed = workers.fold(passes.survey, stretch, shards, guess, None)
        self.complete = "stopped" not in surveyed
        surveyed["hot"] = surveyed["hot"] | hot_at_start(plan.good, surveyed["seam"])
        self.light_curve = np.concatenate(surveyed.pop("light_curve"), dtype=np.int64)
        self.frame_state = np.concatenate(surveyed.pop("frame_state"))
        self.moments = PixelMoments(plan.shape)
        self.moments.restore(surveyed["moments"])
        self.usable = plan.good.ravel() & ~surveyed["hot"] & ~surveyed["silent"]
        frames = max(self.moments.frames, 1)
        self.mean = self.moments.sum.ravel() / frames * self.usable
        self.center = eigenbasis.star_center(plan, self.mean, self.usable)
        self.weights = eigenbasis.pixel_weights(plan, self.mean, self.usable, frames)
        self.zones: Zones = [(pixels, None) for pixels in eigenbasis.zone_pixels(plan, self.center)]
        if guess and self.complete:
            self.zones = guess.improved(surveyed.pop("sketches"), self.mean, self.weights)

    def _cut(self, stop: int) -> list[Shard]:
        """At the edges of blocks, where the screens and the per-pixel sums start afresh."""
        start, block = self.stretch.start, self.plan.block_frames
        step = max(-(-self._shard_frames // block), 1) * block
        edges = [start, *range(start - start % block + step, stop - min(step, 8 * block) // 2, step), stop]
        return [Shard(first, last, start, stop) for first, last in pairwise(edges)]

    def surveyed_shards(self) -> list[Shard]:
        shards, start = [], self.stretch.start
        for shard in self._cut(start + len(self.frame_state)):
            first, last = shard.with_margins(2 * self.plan.lags)
            shards.append(replace(shard, verdicts=self.frame_state[first - start : last - start]))
        return shards

    def lag_blocks(self) -> list[np.ndarray]:
        """Each zone's S_l, in its subspace."""
        zones = [(pixels, subspace and subspace.analysis) for pixels, subspace in self.zones]
        summed = self.workers.fold(
            passes.lag_sums, self.stretch, self.surveyed_shards(), (zones, self.mean), None
        )
        if "stopped" in summed:
            raise Stopped
        blocks = []
        for number in range(len(zones)):
            sums = LagSums(0, 0)
            sums.restore(summed[str(number)])
            blocks.append(sums.blocks())
        return blocks

    def solve(self) -> Basis:
        baseline = eigenbasis.baseline(self.plan, self.mean, self.usable, self.center, self.reference)
        if self.reference:
            zones, weights = self.reference.zones, self.reference.weights * self.usable
        else:
            weights = self.weights
            zones = tuple(
                eigenbasis.solve_zone(pixels, blocks, subspace, weights[pixels], self.plan.modes)[0]
                for (pixels, subspace), blocks in zip(self.zones, self.lag_blocks(), strict=True)
            )
        return Basis(zones, self.mean, baseline, weights, np.array(self.center), self.stretch.stop)

    def project(self, basis: Basis, sink: ResidualSink | None) -> Averages:
        totals = self.workers.fold(
            passes.project, self.stretch, self.surveyed_shards(), (basis, self.usable), sink
        )
        self.complete = not totals.pop("stopped", False)
        averages = Averages(self.plan.shape)
        vars(averages).update(totals)
        return averages

    def findings(self, sink: ResidualSink | None) -> Findings:
        """If the run is stopped, these are of the passes so far, and it is not `complete`."""
        plan, surveyed = self.plan, self._surveyed
        basis, averages = None, Averages(plan.shape)
        try:
            if self.complete and self.moments.frames:
                basis = self.solve()
                averages = self.project(basis, sink)
        except Stopped:
            self.complete = False
        counters = surveyed["books"] | frame_counters(
            np.bincount(self.frame_state, minlength=len(FrameState))
        )
        return Findings(
            plan,
            plan.observation.origin_us or 0,
            counters | {"refreshes": int(basis is not None)},
            surveyed["counts"],
            self.light_curve,
            self.frame_state,
            surveyed["hot"],
            surveyed["silent"],
            self.moments,
            averages,
            basis,
            stopped=not self.complete,
        )
