"""The star's smooth halo."""

import numpy as np
from numpy.typing import NDArray


def radius_px(shape: tuple[int, ...], center: tuple[float, float]) -> NDArray[np.float64]:
    """Each pixel's distance from `center`, given as x, y."""
    y, x = np.ogrid[: shape[0], : shape[1]]
    return np.sqrt((x - center[0]) ** 2 + (y - center[1]) ** 2)


def radial_profile(image: NDArray[np.floating], center: tuple[float, float]) -> NDArray[np.float64]:
    """The mean of one-pixel rings, interpolated over the whole image. NaN pixels are ignored."""
    radius = radius_px(image.shape, center)
    finite = np.isfinite(image)
    if not finite.any():
        return np.zeros(image.shape)
    r, values = radius[finite], image[finite].astype(float)
    ring = np.rint(r - r.min()).astype(np.intp)
    size = np.maximum(np.bincount(ring), 1)
    # Clipping keeps a planet or a hot pixel from lifting its own ring; a median would be zero on faint data.
    for _ in range(2):
        mean = (np.bincount(ring, values) / size)[ring]
        spread = np.sqrt(np.bincount(ring, (values - mean) ** 2) / size)[ring]
        values = np.minimum(values, mean + 3 * spread)
    filled = np.bincount(ring) > 0
    ring_radius, ring_mean = np.bincount(ring, r) / size, np.bincount(ring, values) / size
    return np.interp(radius, ring_radius[filled], ring_mean[filled])
