"""The refresh: one epoch of frames in, a new basis out."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stklip.stages.kernels.sparse import sum_frames
from stream_stklip.stages.modes import eigenbasis
from stream_stklip.stages.modes.basis import Basis, ZoneBasis, centred_coordinates, take_pixels
from stream_stklip.stages.plan import Plan
from stream_stklip.stages.state import State, Stateful
from stream_stklip.stages.statistics.covariance import LagSums
from stream_stklip.stages.statistics.subspace import Subspace, track


@dataclass(frozen=True, eq=False)
class Epoch:
    """New frames, after the 2L that came before them."""

    frames: NDArray[Any]
    valid: NDArray[np.bool_]
    usable: NDArray[np.bool_]
    stop_frame: int


class _Zone(Stateful):
    SAVED = ("pixels", "sums", "eigenvectors")

    def __init__(self, plan: Plan, pixels: NDArray[np.intp], subspace: Subspace | None) -> None:
        self.plan, self.pixels, self.subspace = plan, pixels, subspace
        self.sums = LagSums(plan.sequence, subspace.analysis.shape[1] if subspace else len(pixels))
        self.eigenvectors: NDArray[Any] | None = None

    def follow(
        self,
        frames: NDArray[Any],
        valid: NDArray[np.bool_],
        drift: NDArray[Any],
        weights: NDArray[Any],
        steps: int,
    ) -> None:
        if self.subspace:
            old = self.subspace
            if old.analysis[weights == 0].any():  # a pixel has been retired since
                old = Subspace(old.analysis * (weights > 0)[:, None], old.synthesis)
            self.subspace, rotation = track(old, self.sums.products[0], frames, valid, drift, weights, steps)
            self.sums.rotate(rotation)
            if self.eigenvectors is not None:
                self.eigenvectors = self.eigenvectors @ rotation.T.astype(self.eigenvectors.dtype)

    def add(
        self, frames: NDArray[Any], valid: NDArray[np.bool_], mean: NDArray[Any], moved: NDArray[Any]
    ) -> None:
        analysis = None
        if self.subspace:
            analysis = self.subspace.analysis
            mean, moved = self.subspace.coordinates(mean), self.subspace.coordinates(moved)
        self.sums.shift(moved)
        self.sums.add(centred_coordinates(frames, analysis, mean), valid)

    def solve(self, weights: NDArray[np.float64]) -> ZoneBasis:
        exact = self.plan.rank is None
        basis, self.eigenvectors = eigenbasis.solve_zone(
            self.pixels, self.sums.blocks(), self.subspace, weights, self.plan.modes, self.eigenvectors, exact
        )
        return basis


class Learner(Stateful):
    """Shares nothing with the stream but the epoch it is given, so it can run on another thread."""

    SAVED = ("mean", "frames", "stop_frame", "center", "centered_at")

    def __init__(self, plan: Plan, reference: Basis | None = None) -> None:
        self.plan, self.reference = plan, reference
        self.mean = np.zeros(plan.pixels)
        self.frames = 0.0  # less what has been forgotten
        self.stop_frame = 0
        self.center = np.zeros(2)
        self.centered_at = 0
        self._zones: list[_Zone] = []

    def refresh(self, epoch: Epoch) -> Basis:
        plan, history = self.plan, 2 * self.plan.lags
        memory_us = plan.settings.memory_us
        elapsed_us = (epoch.stop_frame - self.stop_frame) * plan.bin_us
        kept = math.exp(-elapsed_us / memory_us) if memory_us else 1.0
        valid = epoch.valid[history:]
        old, new = kept * self.frames, int(valid.sum())
        change = sum_frames(epoch.frames[history:], valid) / new - self.mean
        moved = change * new / (old + new)
        self.mean, self.frames, self.stop_frame = self.mean + moved, old + new, epoch.stop_frame

        # The centre settles as the mean does, so it is found ever less often.
        if memory_us or self.frames >= 2 * self.centered_at:
            self.center = np.array(eigenbasis.star_center(plan, self.mean, epoch.usable))
            self.centered_at = int(self.frames)
        center = (float(self.center[0]), float(self.center[1]))
        baseline = eigenbasis.baseline(plan, self.mean, epoch.usable, center, self.reference)
        if self.reference:
            zones, weights = self.reference.zones, self.reference.weights * epoch.usable
            return Basis(zones, self.mean * epoch.usable, baseline, weights, self.center, epoch.stop_frame)

        weights = eigenbasis.pixel_weights(plan, self.mean, epoch.usable, self.frames)
        if not self._zones:
            for pixels in eigenbasis.zone_pixels(plan, center):
                self._zones.append(_Zone(plan, pixels, eigenbasis.starting_subspace(plan, weights[pixels])))
        # The less the past weighs, the further the subspace has to move.
        steps = 4 if old < 0.1 * new else 2 if old < 2.5 * new else 1
        drift = change * math.sqrt(old * new / (old + new))
        solved = []
        for zone in self._zones:
            frames, inside = take_pixels(epoch.frames, zone.pixels), zone.pixels
            zone.sums.forget(kept)
            zone.follow(frames[history:], valid, drift[inside], weights[inside], steps)
            zone.add(frames, epoch.valid, self.mean[inside], moved[inside])
            solved.append(zone.solve(weights[inside]))
        return Basis(
            tuple(solved), self.mean * epoch.usable, baseline, weights, self.center, epoch.stop_frame
        )

    def state(self) -> State:
        zones = [
            zone.state() | {"subspace": zone.subspace and dict(vars(zone.subspace))} for zone in self._zones
        ]
        return super().state() | {"zones": zones}

    def restore(self, state: State) -> None:
        super().restore(state)
        for saved in state["zones"]:
            zone = _Zone(
                self.plan, saved["pixels"], Subspace(**saved["subspace"]) if saved["subspace"] else None
            )
            zone.restore(saved)
            self._zones.append(zone)
