"""The passes of a two-pass run, each over one shard of time.

Each summary is a plain sum over the shard's own frames, made with matrices that all shards share. So the
merged summary, and the result, do not depend on where the shards are cut.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stklip.batches import Batch
from stream_stklip.stages import eigenbasis
from stream_stklip.stages.averages import FieldTurn
from stream_stklip.stages.basis import Basis, centred_coordinates, take_pixels
from stream_stklip.stages.covariance import LagSums
from stream_stklip.stages.intake import Intake, Span
from stream_stklip.stages.moments import PixelMoments
from stream_stklip.stages.plan import Plan
from stream_stklip.stages.projector import Projector, ResidualSink
from stream_stklip.stages.screens import LEAD_IN_BLOCKS
from stream_stklip.stages.sparse import sum_frames, times_matrix, transposed_times
from stream_stklip.stages.state import State
from stream_stklip.stages.subspace import Subspace, stabiliser, track

Reader = Callable[[int, int], Iterable[Batch]]  # frames [start, stop) as batches
Zones = list[tuple[NDArray[np.intp], Subspace | None]]

PILOT_STRETCHES = 4
PILOT_STRETCH_FRAMES = 750
_PILOT_ITERATIONS = 6


@dataclass(frozen=True, eq=False)
class Shard:
    """Frames [start, stop) of a run over [run_start, run_stop). After the survey it carries the frames' states."""

    start: int
    stop: int
    run_start: int
    run_stop: int
    verdicts: NDArray[np.uint8] | None = None  # of `with_margins(2L)`

    def with_margins(self, frames: int) -> tuple[int, int]:
        return max(self.start - frames, self.run_start), min(self.stop + frames, self.run_stop)


@dataclass(frozen=True, eq=False)
class Pilot:
    """A first guess at each zone's subspace, which the survey improves with all the data."""

    zones: Zones
    mean: NDArray[np.float64]
    scale: float  # keeps single-precision products near one


def _add(first: Any, second: Any) -> Any:
    if isinstance(first, dict):
        return (
            first | second | {name: _add(first[name], second[name]) for name in first.keys() & second.keys()}
        )
    return first + second


def merge(shape: tuple[int, int], first: State, second: State) -> State:
    """Summaries of neighbouring shards as one: numbers add, masks unite and lists join."""
    if "moments" not in first:
        return dict(_add(first, second))
    moments, more = PixelMoments(shape), PixelMoments(shape)
    moments.restore(first["moments"])
    more.restore(second["moments"])
    moments.merge(more)
    return dict(_add(first | {"moments": {}}, second | {"moments": {}})) | {"moments": moments.state()}


def _intake(plan: Plan, start: int, verdicts: NDArray[np.uint8] | None = None) -> Intake:
    intake = Intake(plan, plan.history_frames, start, verdicts)
    intake.binner.clock_may_step = False
    return intake


def _spans(intake: Intake, batches: Iterable[Batch], finish_at: int | None) -> Iterator[Span]:
    for batch in batches:
        yield from intake.push(batch)
    if finish_at is not None:
        yield from intake.finish(finish_at)


def _pilot_stretches(start: int, stop: int) -> Iterator[tuple[int, int]]:
    room = stop - start - PILOT_STRETCH_FRAMES
    if stop - start <= PILOT_STRETCHES * PILOT_STRETCH_FRAMES:
        yield start, stop
        return
    # Evenly spread however many are needed, since some may fall in gaps.
    for attempt in range(16 * PILOT_STRETCHES):
        first = start + int(room * ((0.1 + attempt * 0.618034) % 1))
        yield first, first + PILOT_STRETCH_FRAMES


def pilot(plan: Plan, read: Reader, start: int, stop: int) -> Pilot:
    frames = np.empty(((PILOT_STRETCHES + 1) * PILOT_STRETCH_FRAMES, plan.pixels), plan.dtype)
    count, usable = 0, plan.good.ravel()
    for first, last in _pilot_stretches(start, stop):
        intake = _intake(plan, first)
        for span in _spans(intake, read(first, last), 0):
            valid = intake.ring.read(span.start, span.stop)[intake.ring.validity(span.start, span.stop)]
            frames[count : count + len(valid)] = valid
            count += len(valid)
        usable = usable & intake.usable()
        if count > (PILOT_STRETCHES - 0.5) * PILOT_STRETCH_FRAMES:
            break
    frames, every = frames[:count], np.ones(count, bool)
    mean = sum_frames(frames, every) / max(count, 1)
    weights = eigenbasis.pixel_weights(plan, mean, usable, max(count, 1))
    zones: Zones = []
    for pixels in eigenbasis.zone_pixels(plan, eigenbasis.star_center(plan, mean, usable)):
        subspace = eigenbasis.starting_subspace(plan, weights[pixels])
        if subspace and count:
            nothing = np.zeros((subspace.analysis.shape[1],) * 2)
            inside, no_drift = take_pixels(frames, pixels), np.zeros(len(pixels))
            subspace, _ = track(
                subspace, nothing, inside, every, no_drift, weights[pixels], _PILOT_ITERATIONS
            )
        zones.append((pixels, subspace))
    return Pilot(zones, mean, 1 / (float(np.sum((mean * weights) ** 2)) or 1))


def survey(plan: Plan, read: Reader, shard: Shard, guess: Pilot | None) -> State:
    """Counts, frame states and per-pixel statistics, and the covariance times the pilot subspace."""
    block = plan.block_frames
    lead_in = LEAD_IN_BLOCKS * block + -(-PixelMoments.HISTORY // block) * block
    first, _ = shard.with_margins(lead_in)
    intake, moments = _intake(plan, first), PixelMoments(plan.shape)
    tracked = {str(n): (p, s) for n, (p, s) in enumerate(guess.zones if guess else []) if s}
    sketches = {name: np.zeros(subspace.analysis.shape) for name, (_, subspace) in tracked.items()}
    sums = {name: np.zeros(sketch.shape[1]) for name, sketch in sketches.items()}

    for _ in _spans(intake, read(first, shard.start) if first < shard.start else (), None):
        pass
    books, counts = dict(intake.binner.books), intake.binner.counts.copy()
    # The run ends with its last photon; any other shard is whole, dark or not.
    finish_at = shard.stop if shard.stop < shard.run_stop else 0
    for _, stop, ends_block in _spans(intake, read(shard.start, shard.stop), finish_at):
        if not ends_block or stop <= shard.start:
            intake.hot &= stop > shard.start  # the shard before has judged the lead-in, with a longer memory
            continue
        intake.add_block_to(moments)
        start = (stop - 1) // block * block
        valid = intake.ring.validity(start, stop)
        for name, (pixels, subspace) in tracked.items() if guess and valid.any() else ():
            assert guess
            frames = take_pixels(intake.ring.read(start, stop), pixels)
            y = times_matrix(frames, subspace.analysis) - subspace.coordinates(guess.mean[pixels])
            y *= guess.scale * valid[:, None]
            sketches[name] += transposed_times(frames, y)
            sums[name] += y.sum(axis=0)
    light_curve, states = intake.log.tail(max(intake.settled - shard.start, 0))
    return {
        "books": {name: count - books.get(name, 0) for name, count in intake.binner.books.items()},
        "counts": intake.binner.counts - counts,
        "light_curve": [light_curve],
        "frame_state": [states],
        "hot": intake.hot,
        "silent": intake.silent,
        "moments": moments.state(),
        "sketches": sketches,
        "sketch_sums": sums,
    }


def common_subspaces(
    guess: Pilot, surveyed: State, mean: NDArray[np.float64], weights: NDArray[np.float64]
) -> Zones:
    """One step of subspace iteration on the whole run's covariance."""
    zones: Zones = []
    for number, (pixels, subspace) in enumerate(guess.zones):
        if subspace:
            sketch = surveyed["sketches"][str(number)] - np.outer(
                mean[pixels], surveyed["sketch_sums"][str(number)]
            )
            inverse, ridge = stabiliser(subspace.analysis.T @ sketch)
            step = (sketch + ridge * subspace.synthesis.astype(float)) @ inverse
            subspace = Subspace.spanning(step.astype(np.float32), weights[pixels])
        zones.append((pixels, subspace))
    return zones


def lag_sums(
    plan: Plan,
    read: Reader,
    shard: Shard,
    shared: tuple[list[tuple[NDArray[np.intp], NDArray[np.float32] | None]], NDArray[np.float64]],
) -> State:
    """Each zone's lag sums about the run's mean, given its pixels and analysis matrix."""
    (zones, mean), history = shared, 2 * plan.lags
    first, _ = shard.with_margins(history)
    intake = _intake(plan, first, shard.verdicts)
    origins = [mean[pixels] if analysis is None else mean[pixels] @ analysis for pixels, analysis in zones]
    sums = [LagSums(plan.sequence, len(origin)) for origin in origins]
    done = shard.start
    for _, stop, ends_block in _spans(intake, read(first, shard.stop), shard.stop):
        if ends_block and stop > done:
            valid = intake.ring.validity(done - history, stop)
            for (pixels, analysis), origin, zone_sums in zip(zones, origins, sums, strict=True):
                if valid[history:].any():
                    frames = take_pixels(intake.ring.read(done - history, stop), pixels)
                    zone_sums.add(centred_coordinates(frames, analysis, origin), valid)
            done = stop
    return {str(number): {name: getattr(s, name) for name in s.SAVED} for number, s in enumerate(sums)}


def project(
    plan: Plan,
    read: Reader,
    shard: Shard,
    shared: tuple[Basis, NDArray[np.bool_]],
    sink: ResidualSink | None = None,
) -> State:
    """Apply the final basis, on the usable pixels, to each sequence centred in the shard."""
    first, _ = shard.with_margins(2 * plan.lags)
    _, last = shard.with_margins(plan.lags)
    intake = _intake(plan, first, shard.verdicts)
    projector, turn = Projector(plan, intake.ring, shard.start), FieldTurn(plan, intake.binner)
    basis, projector.usable = shared
    projector.install(basis)
    for span in _spans(intake, read(first, last), last):
        projector.project(span.stop, turn.at_block, sink)
    projector.flush()
    return projector.averages.totals()
