"""Detection limits as sure as a Gaussian 5σ, with the small-sample penalty of Mawet et al. (2014)."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stream_stklip.science.measuring.photometry import FluxField, Point, ring_noise

Curve = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class ContrastCurve:
    """NaN where a ring has too few apertures, or no light gets through."""

    separation_px: Curve
    noise: Curve  # the scatter of λ/D apertures round the ring, in the image's units
    apertures: Curve  # how many the ring holds
    throughput: Curve
    limit: Curve  # the flux that reaches the threshold half the time, over the star's

    def corrected(self, throughput: ArrayLike) -> "ContrastCurve":
        """The curve if only this fraction of a planet's light gets through."""
        passed = np.broadcast_to(np.asarray(throughput, float), self.limit.shape)
        limit = self.limit / np.where(passed > 0, passed, np.nan)
        return replace(self, throughput=self.throughput * passed, limit=limit)


def threshold_snr(compared: ArrayLike, sigma: float = 5.0) -> Curve:
    """The SNR against this many other apertures that is as rare as `sigma` is in a normal law."""
    from scipy.special import ndtr, stdtrit

    return -stdtrit(np.asarray(compared, float) - 1, ndtr(-sigma))


def ring_separations_px(shape: tuple[int, ...], center: Point, resolution_px: float) -> Curve:
    """Every half λ/D, from 1.5 out to the last ring that lies mostly on the array."""
    (x, y), (ny, nx) = center, shape
    edges_px = sorted([x, y, nx - 1 - x, ny - 1 - y])
    return np.arange(1.5, edges_px[2] / resolution_px - 0.49, 0.5) * resolution_px


def contrast_curve(
    image: ArrayLike,
    center: Point,
    resolution_px: float,
    star_flux: float = 1.0,
    *,
    separations_px: ArrayLike | None = None,
    throughput: ArrayLike = 1.0,
    sigma: float = 5.0,
) -> ContrastCurve:
    """`star_flux` is the unocculted star's in a λ/D aperture, in the image's units.

    Known sources count as noise unless they are NaN in the image: see `detection.Survey.blank`.
    """
    if separations_px is None:
        separations_px = ring_separations_px(np.shape(image), center, resolution_px)
    separations = np.atleast_1d(np.asarray(separations_px, float))
    noise, apertures = ring_noise(FluxField(image, resolution_px), center, separations, resolution_px)
    compared = apertures - 1
    flux = threshold_snr(compared, sigma) * noise * np.sqrt(1 + 1 / compared)
    limit = np.where(flux > 0, flux, np.nan) / star_flux
    return ContrastCurve(separations, noise, apertures, np.ones_like(limit), limit).corrected(throughput)
