"""Turning and shifting images."""

import numpy as np
from numpy.typing import NDArray


def sample(
    images: NDArray[np.float64], x: NDArray[np.float64], y: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Bilinear samples of a stack [plane, y, x]; beyond the edge there is zero."""
    planes, ny, nx = images.shape
    padded = np.pad(images, ((0, 0), (1, 2), (1, 2))).reshape(planes, -1)
    x, y = np.clip(x, -1, nx) + 1, np.clip(y, -1, ny) + 1
    left, low = x.astype(np.intp), y.astype(np.intp)
    across, up = x - left, y - low
    corner = low * (nx + 3) + left

    def along(row: NDArray[np.intp]) -> NDArray[np.float64]:
        return np.take(padded, row, axis=1) * (1 - across) + np.take(padded, row + 1, axis=1) * across

    return along(corner) * (1 - up) + along(corner + nx + 3) * up


def turn_back(
    images: NDArray[np.float64], angle_deg: float, center: tuple[float, float]
) -> NDArray[np.float64]:
    """Undo a turn of the scene about `center`, from +x towards +y."""
    if angle_deg == 0:
        return images
    y, x = np.indices(images.shape[1:], float)
    offset = (x - center[0] + 1j * (y - center[1])) * np.exp(1j * np.radians(angle_deg))
    return sample(images, center[0] + offset.real, center[1] + offset.imag)


def shift_back(images: NDArray[np.float64], offset_px: tuple[float, float]) -> NDArray[np.float64]:
    """Undo a shift of the scene by x, y."""
    y, x = np.indices(images.shape[1:], float)
    return sample(images, x + offset_px[0], y + offset_px[1])
