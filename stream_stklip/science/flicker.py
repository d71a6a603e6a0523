"""Measures of each pixel's flicker. Starlight raises them all, and steady light leaves them alone."""

import numpy as np
from numpy.typing import NDArray

from stream_stklip.science.cells import Cells
from stream_stklip.science.speckles import (
    DISCOUNTS,
    EFFICIENCIES,
    WINDOWS,
    Image,
    Speckles,
    dead_time_darkness,
    live_fraction,
)

# For each window: how many of the halo's photons it is to see, which sets the efficiency.
_HALO_PHOTONS = ((0.125, 0.5), (0.125, 0.25, 0.5))


class Flicker:
    """A pixel's mean and fluctuations as a detector without dead time would have seen them."""

    def __init__(self, speckles: Speckles, dead_time_frames: float) -> None:
        self._speckles, self._dead_time_frames = speckles, dead_time_frames
        self.gain = 1 / live_fraction(speckles.mean, dead_time_frames)
        self.mean = self.gain * speckles.mean
        self.autocovariance = self.gain**4 * speckles.autocovariance

    def counts_photons(self, good: NDArray[np.bool_]) -> bool:
        """Whether the noise is that of single photons. If not, darkness would follow steady light too."""
        speckles = self._speckles
        if not len(speckles.darkness):
            return False
        faint = good & (speckles.mean <= np.median(speckles.mean[good]))
        poisson = (speckles.mean / self.gain**2)[faint].sum()
        first, second = speckles.autocovariance[:2, faint].sum(axis=1)
        excess = speckles.variance[faint].sum() - (2 * first - second) - poisson
        # Speckles that are quicker than a frame also add to the variance, so some excess is allowed with them.
        allowed = 0.05 * poisson + np.clip(first / 2, 0, 0.2 * poisson)
        return bool(abs(excess) <= allowed + 10 * poisson / np.sqrt(speckles.frames * faint.sum()))

    def halo(self, cells: Cells) -> Image:
        """Roughly the atmospheric halo, smooth in radius. It only scales the measures, and need not be right."""
        mean, used = abs(cells.mean(self.mean)), cells.filled
        typical = cells.ring_average(np.minimum(mean, np.percentile(mean[used > 0], 99)), used, 0.1)
        mean = np.maximum(mean, 0.02 * typical + 1e-9 * mean.max())
        contrast = np.clip(cells.mean(self.autocovariance.mean(axis=0)) / mean**2, 0.02, 1)
        # About the random part of a modified Rician with this mean and variance.
        log_halo = np.log(1.2 * mean * (1 - np.sqrt(1 - 0.9 * contrast)))
        level = np.average(log_halo, weights=used)
        target, bumps, weight = log_halo - level, cells.bumps(0.5), used
        for _ in range(3):
            weighted = bumps.T * weight
            fit = bumps @ np.linalg.solve(weighted @ bumps + 0.01 * np.eye(len(weighted)), weighted @ target)
            weight = used / (1 + 4 * (target - fit) ** 2)
        return np.exp(level + cells.to_pixels(fit.clip(target[used > 0].min(), target[used > 0].max())))

    def measures(self, halo: Image, photon_counts: bool) -> Image:
        """[measure, y, x], each about the static speckle's intensity in units of the halo."""
        lags = self.autocovariance
        measures = [pair.mean(axis=0) / (2 * halo**2) for pair in (lags[:2], lags[2:])]
        if photon_counts:
            measures.append(self.gain**4 * self._speckles.neighbour_covariance / (2 * halo**2))
            evened = dead_time_darkness(self._speckles.mean, self._dead_time_frames)
            for rungs, frames, photons in zip(self._speckles.darkness, WINDOWS, _HALO_PHOTONS, strict=True):
                rungs = rungs + evened
                highest = np.minimum(photons[-1] / (frames * halo), EFFICIENCIES[-1])
                for share in np.divide(photons, photons[-1]):
                    efficiency = np.maximum(highest * share, EFFICIENCIES[0])
                    measures.append(
                        _between_rungs(rungs, efficiency) * self.gain**3 / (efficiency * frames * halo**2)
                    )
        return np.array(measures)


def _between_rungs(rungs: Image, efficiency: Image) -> Image:
    """Cubic interpolation along the first axis."""
    place = np.log2(-np.log1p(-efficiency) / DISCOUNTS[0])
    first = np.clip(place.astype(np.intp) - 1, 0, len(rungs) - 4)
    t = place - first
    a, b, c, d = np.take_along_axis(rungs, first + np.arange(4)[:, None, None], axis=0)
    return a + t * (b - a + (t - 1) / 2 * (c - 2 * b + a + (t - 2) / 3 * (d - 3 * c + 3 * b - a)))
