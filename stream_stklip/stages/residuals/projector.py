"""The projector: each sequence's central frame, less its baseline and its model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from stream_stklip.result import Residuals
from stream_stklip.stages.frames.ring import Ring
from stream_stklip.stages.kernels.sparse import add_frames
from stream_stklip.stages.modes.basis import Basis, ZoneBasis, centred_coordinates, take_pixels
from stream_stklip.stages.plan import Plan
from stream_stklip.stages.residuals.averages import EXPOSURE, KLIP, RAW, RESIDUAL, Averages

ResidualSink = Callable[[Residuals], object]
_PIECE_FRAMES = 32


class _ZoneProjector:
    def __init__(self, zone: ZoneBasis, basis: Basis) -> None:
        self.zone = zone
        self.mean = zone.coordinates(basis.mean)
        offset = zone.coordinates(basis.mean - basis.baseline)
        self.pedestals = [zone.steady_model(offset, klip) for klip in (False, True)]
        self.recent = np.zeros((0, len(self.mean)), zone.filters.dtype)  # the last 2L frames' coordinates
        self.amplitude_sum = np.zeros(len(zone.images))
        self.coordinate_sum = np.zeros(len(self.mean))

    def advance(self, frames: NDArray[Any], use: NDArray[np.bool_]) -> tuple[NDArray[Any], float]:
        """The amplitudes of the chosen new sequences, and the variance that they remove."""
        zone, sequence = self.zone, len(self.zone.filters)
        fresh = centred_coordinates(take_pixels(frames, zone.pixels), zone.analysis, self.mean)
        y = np.concatenate((self.recent, fresh))
        self.recent = y[len(use) :]
        if zone.analysis is None:
            amplitudes = np.sum([y[j : j + len(use)] @ zone.filters[j] for j in range(sequence)], axis=0)[use]
        else:
            sequences = as_strided(y, (len(use), sequence * y.shape[1]), y.strides)
            amplitudes = sequences[use] @ zone.filters.reshape(sequences.shape[1], -1)
        central = y[sequence // 2 :][: len(use)][use]
        self.amplitude_sum += amplitudes.sum(axis=0, dtype=float)
        self.coordinate_sum += central.sum(axis=0, dtype=float)
        gained = 2 * central @ zone.filters[sequence // 2] - amplitudes @ zone.gram
        return amplitudes, float(np.vdot(amplitudes, gained))


class Projector:
    """Residual frames are built only for a sink; their mean is linear, and needs only sums."""

    def __init__(self, plan: Plan, ring: Ring, next_frame: int = 0) -> None:
        self.plan, self.ring = plan, ring
        self.next_frame = next_frame  # the next central frame
        self.averages = Averages(plan.shape)
        self.basis: Basis | None = None
        self.usable = plan.good.ravel()
        self.latest: tuple[int, list[NDArray[Any]]] | None = None
        self._angle_deg = 0.0
        self._frames = 0
        self._sum, self._squares = np.zeros(plan.pixels), np.zeros(plan.pixels)
        self._zones: list[_ZoneProjector] = []

    def install(self, basis: Basis) -> None:
        self.flush()
        self.basis, self.latest = basis, None
        retired = self.plan.good.ravel() & ~self.usable
        self._zones = [_ZoneProjector(z.without(retired) if retired.any() else z, basis) for z in basis.zones]
        self._pedestal = basis.baseline.copy()
        for zone in self._zones:
            self._pedestal[zone.zone.pixels] += zone.pedestals[0]
        self._blanking_pedestal = np.where(self.usable, self._pedestal, np.nan).astype(np.float32)

    def restrict(self, usable: NDArray[np.bool_]) -> None:
        """Use only these pixels. One that has just failed is left out of the sums not yet flushed too."""
        self.usable = self.usable & usable
        self.flush()
        self.usable = usable
        if self.basis:
            self.install(self.basis)

    def project(self, settled: int, angle_at: Callable[[int], float], sink: ResidualSink | None) -> None:
        """Emit every central frame whose sequence ends before frame `settled`."""
        plan, ring, lags = self.plan, self.ring, self.plan.lags
        while (start := self.next_frame) < settled - lags:
            block = start // plan.block_frames
            stop = self.next_frame = min(settled - lags, (block + 1) * plan.block_frames)
            invalid = np.concatenate(([0], np.cumsum(~ring.validity(start - lags, stop + lags))))
            use = invalid[plan.sequence :] == invalid[: -plan.sequence]
            if not use.any():
                for zone in self._zones:
                    zone.recent = zone.recent[:0]
                continue
            if (angle_deg := angle_at(block)) != self._angle_deg:
                self.flush()
                self._angle_deg = angle_deg
            amplitudes = []
            for zone in self._zones:
                found, removed = zone.advance(ring.read(start - lags + len(zone.recent), stop + lags), use)
                amplitudes.append(found)
                self.averages.removed += removed
            add_frames(ring.read(start, stop), use, self._sum, self._squares)
            index = start + np.flatnonzero(use)
            self._frames += len(index)
            self.latest = int(index[-1]), [found[-1:] for found in amplitudes]
            if sink:
                for piece in (slice(i, i + _PIECE_FRAMES) for i in range(0, len(index), _PIECE_FRAMES)):
                    sink(self.residuals(index[piece], [found[piece] for found in amplitudes]))

    def residuals(self, index: NDArray[np.int64], amplitudes: list[NDArray[Any]]) -> Residuals:
        images = np.subtract(
            self.ring.frames[index % self.ring.capacity], self._blanking_pedestal, dtype=np.float32
        )
        for zone, found in zip(self._zones, amplitudes, strict=True):
            whole = len(zone.zone.pixels) == self.plan.pixels
            images[:, slice(None) if whole else zone.zone.pixels] -= found @ zone.zone.images
        return Residuals(index, images.reshape(-1, *self.plan.shape))

    def flush(self) -> None:
        """Bring `averages` up to date."""
        basis, frames = self.basis, self._frames
        if basis is None or not frames:
            return
        sums = np.empty((4, self.plan.pixels))
        sums[EXPOSURE], sums[RAW] = frames, self._sum
        sums[RESIDUAL], sums[KLIP] = self._sum - frames * self._pedestal, self._sum - frames * basis.baseline
        for zone in self._zones:
            modes = zone.zone
            sums[RESIDUAL, modes.pixels] -= zone.amplitude_sum.astype(modes.images.dtype) @ modes.images
            sums[KLIP, modes.pixels] -= (
                modes.steady_model(zone.coordinate_sum, True) + frames * zone.pedestals[1]
            )
            zone.amplitude_sum[:] = zone.coordinate_sum[:] = 0
        scatter = self._squares - basis.mean * (2 * self._sum - frames * basis.mean)
        self.averages.variance += float((basis.weights**2 * self.usable) @ scatter)
        self.averages.add(sums * self.usable, frames, self._angle_deg, (basis.center[0], basis.center[1]))
        self._frames = 0
        self._sum[:] = self._squares[:] = 0
