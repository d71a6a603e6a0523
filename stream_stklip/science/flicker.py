"""Measures of each pixel's flicker. Starlight raises them all, and steady light leaves them alone."""

import numpy as np
from numpy.typing import NDArray

from stream_stklip.science.cells import Cells, Values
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
# One window in about exp(this) carries the darkness. Over this range, it goes from measured to inferred.
_RARE_DARKNESS = (2.0, 4.0)
_BRIGHTEST_SPECKLE = 4.0  # times the ring's mean; few are brighter
_DROWNED = 4.0  # the noise of a measure at which it counts for half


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

    def measures(self, halo: Image, profile: Image, cells: Cells, photon_counts: bool) -> Image:
        """[measure, y, x], each about the static speckle's intensity in units of the halo."""
        covariances = [self.autocovariance[:2].mean(axis=0), self.autocovariance[2:].mean(axis=0)]
        if not photon_counts:
            return np.array(covariances) / (2 * halo**2)
        covariances.append(self.gain**4 * self._speckles.neighbour_covariance)
        plain, dark = np.array(covariances) / (2 * halo**2), self._darkness(halo)

        # Under a bright companion no window is ever dark, so darkness is inferred from the covariances there.
        steady = self.mean - 1.5 * halo * (1 + _around(plain.mean(axis=0)).clip(0))
        rarity = steady * WINDOWS[-1] * _top_efficiency(halo, -1) ** 2
        unseen = np.interp(rarity, _RARE_DARKNESS, (0, 1))
        weight = cells.filled * (cells.mean(unseen) == 0)
        dark += unseen * (_inferred(dark, plain, weight, cells) - dark)

        # Light far above any speckle's also drowns the measures in its shot noise; they then count for less.
        measures = np.concatenate([plain, dark])
        excess = (self.mean - _BRIGHTEST_SPECKLE * profile).clip(0)
        noise = excess / (2 * halo**2 * np.sqrt(2 * self._speckles.frames))
        usual = np.array([np.median(cells.mean(m)[cells.filled > 0]) for m in measures])[:, None, None]
        return usual + (measures - usual) / (1 + (noise / _DROWNED) ** 2)

    def _darkness(self, halo: Image) -> Image:
        evened = dead_time_darkness(self._speckles.mean, self._dead_time_frames)
        measures = []
        for window, (frames, photons) in enumerate(zip(WINDOWS, _HALO_PHOTONS, strict=True)):
            rungs = self._speckles.darkness[window] + evened
            for share in np.divide(photons, photons[-1]):
                efficiency = np.maximum(_top_efficiency(halo, window) * share, EFFICIENCIES[0])
                measures.append(_between_rungs(rungs, efficiency) / (efficiency * frames))
        return np.array(measures) * (self.gain**3 / halo**2)


def _top_efficiency(halo: Image, window: int) -> Image:
    return np.clip(_HALO_PHOTONS[window][-1] / (WINDOWS[window] * halo), EFFICIENCIES[0], EFFICIENCIES[-1])


def _around(image: Image) -> Image:
    """The mean of the good pixels in each 3 × 3 square."""
    good = np.isfinite(image)
    padded = np.pad([np.where(good, image, 0), good], ((0, 0), (1, 1), (1, 1)))
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    total, count = rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]
    return total / count


def _inferred(wanted: Image, known: Image, weight: Values, cells: Cells) -> Image:
    """The best linear prediction of one stack of images from another."""
    known = np.concatenate([np.ones_like(known[:1]), known])
    given, target = (np.array([cells.mean(image) for image in stack]).T for stack in (known, wanted))
    weight = (weight / np.linalg.norm(given, axis=1).clip(1))[:, None]
    return np.tensordot(np.linalg.lstsq(given * weight, target * weight, rcond=1e-6)[0].T, known, 1)


def _between_rungs(rungs: Image, efficiency: Image) -> Image:
    """Cubic interpolation along the first axis."""
    place = np.log2(-np.log1p(-efficiency) / DISCOUNTS[0])
    first = np.clip(place.astype(np.intp) - 1, 0, len(rungs) - 4)
    t = place - first
    a, b, c, d = np.take_along_axis(rungs, first + np.arange(4)[:, None, None], axis=0)
    return a + t * (b - a + (t - 1) / 2 * (c - 2 * b + a + (t - 2) / 3 * (d - 3 * c + 3 * b - a)))
