"""The star's position and λ/D, from the mean image."""

import numpy as np
from numpy.typing import NDArray

from stream_stklip.science.halo import radial_profile
from stream_stklip.science.speckles import Speckles

Image = NDArray[np.float64]


def estimate_center(mean_image: Image) -> tuple[float, float] | None:
    """The x, y about which the image is most nearly point-symmetric; None if there is no credible star."""
    good = np.isfinite(mean_image)
    if min(mean_image.shape) < 8 or good.sum() < 32:
        return None
    image = np.sqrt(np.clip(np.where(good, mean_image, 0), 0, np.percentile(mean_image[good], 99.5).clip(0)))
    image = np.where(good, image - image[good].mean(), 0)
    size = (2 * image.shape[0], 2 * image.shape[1])
    overlap = np.fft.irfft2(np.fft.rfft2(image, size) ** 2, size)
    y, x = np.unravel_index(overlap.argmax(), size)
    return (float(x) / 2, float(y) / 2) if overlap[y, x] > 0.3 * (image**2).sum() else None


def estimate_resolution(speckles: Speckles, center: tuple[float, float]) -> float | None:
    """λ/D in pixels, from the width of the speckles; None if there are none to measure."""
    mean_image = speckles.mean
    profile = radial_profile(mean_image, center)
    ripple = np.where(profile > 0, mean_image / np.where(profile > 0, profile, 1) - 1, np.nan).clip(-1, 2)
    curve = []
    for step in range(1, min(16, min(ripple.shape) // 2)):
        product = np.append(ripple[step:] * ripple[:-step], ripple[:, step:] * ripple[:, :-step])
        curve.append(np.nansum(product) / max(np.isfinite(product).sum(), 1))
        if curve[0] <= 0:
            return None
        if curve[-1] < curve[0] / 4:
            return float(step) / 0.8
    return None
