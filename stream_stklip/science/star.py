"""The star's position and λ/D, estimated from the mean image."""

import math

import numpy as np
from numpy.typing import NDArray

from stream_stklip.science.calibrating.speckles import Image, Speckles
from stream_stklip.science.halo import radial_profile, radius_px

_MIN_SIDE_PX = 8
# A larger image is binned before its centre is sought.
_MAX_SIDE_PX = 256
_RESOLUTIONS_PX = np.geomspace(1.4, 24, 192)
_SMOOTHING_PX = 5.0


def estimate_center(mean_image: Image) -> tuple[float, float] | None:
    """The x, y about which the image is most nearly point-symmetric; None if there is no credible star.

    The halo and the speckles of phase errors have that symmetry; a companion, a dead feedline and the edges
    of the array do not.
    """
    step = math.ceil(max(mean_image.shape) / _MAX_SIDE_PX)
    if min(mean_image.shape) < _MIN_SIDE_PX * step:
        return None
    image = _compressed(_binned(mean_image, step))
    if image is None:
        return None
    correlation, power, overlap = _point_symmetry(image)
    # The correlation alone is high by chance where the overlap is small; weighted, it leans to the middle.
    peak = np.unravel_index(np.argmax(correlation * np.sqrt(power)), power.shape)
    near = tuple(
        slice(max(int(i) - 6, 1), min(int(i) + 7, n - 1)) for i, n in zip(peak, power.shape, strict=True)
    )
    y, x = np.add(
        np.unravel_index(correlation[near].argmax(), correlation[near].shape), [int(s.start) for s in near]
    )
    if correlation[y, x] < max(0.1, 8 / np.sqrt(max(overlap[y, x], 1))):
        return None
    center = (
        (x + _vertex(*correlation[y, x - 1 : x + 2])) / 2,
        (y + _vertex(*correlation[y - 1 : y + 2, x])) / 2,
    )
    good = np.isfinite(image)
    if np.corrcoef(radius_px(image.shape, center)[good], image[good])[0, 1] > -0.1:
        return None  # symmetric, but no brighter towards the middle
    return float((center[0] + 0.5) * step - 0.5), float((center[1] + 0.5) * step - 0.5)


def _binned(image: Image, step: int) -> Image:
    ny, nx = image.shape[0] // step, image.shape[1] // step
    blocks = np.asarray(image[: ny * step, : nx * step], float).reshape(ny, step, nx, step)
    good = np.isfinite(blocks)
    count = good.sum(axis=(1, 3))
    return np.where(count > 0, np.where(good, blocks, 0).sum(axis=(1, 3)) / np.maximum(count, 1), np.nan)


def _compressed(image: Image) -> Image | None:
    """Scaled so that neither hot pixels nor a bright companion outweigh the halo. None if featureless."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, constant_values=np.nan), (3, 3))
    neighbours = [around[..., y, x] for y, x in np.ndindex(3, 3) if (y, x) != (1, 1)]
    brightest = np.fmax.reduce(neighbours)
    image = np.where((image > 3 * brightest) & (brightest > 0), brightest, image)
    values = image[np.isfinite(image)]
    if values.size < _MIN_SIDE_PX**2 // 2:
        return None
    low, middle, high = np.percentile(values, [5, 75, 99])
    if not high - low > 1e-9 * abs(high):
        return None
    return np.log1p((np.clip(image, low, high) - low) / max(middle - low, 0.01 * (high - low)))


def _point_symmetry(image: Image) -> tuple[Image, Image, Image]:
    """At [2y, 2x]: the correlation with the reflection in x, y, its sum of squares, and its pixels."""
    good = np.isfinite(image)
    values = np.where(good, image - image[good].mean(), 0)
    size = [32 * math.ceil(side / 16) for side in image.shape]
    mask, first, second = np.fft.rfft2([good, values, values**2], size)
    overlap, total, squares, products = np.fft.irfft2(
        [mask * mask, first * mask, second * mask, first * first], size
    )
    level = total**2 / np.maximum(overlap, 1)
    enough = (overlap > 0.03 * good.sum()) & (squares - level > 1e-6 * squares.max())
    power = np.where(enough, squares - level, 1e-30)
    return np.where(enough, (products - level) / power, 0), power, overlap


def _vertex(before: float, peak: float, after: float) -> float:
    curvature = 2 * peak - before - after
    return float(np.clip((after - before) / (2 * curvature), -0.5, 0.5)) if curvature > 0 else 0.0


def estimate_resolution(speckles: Speckles, center: tuple[float, float]) -> float | None:
    """λ/D in pixels; None if the mean image shows no speckles to measure it by.

    Speckles have the power spectrum of the pupil's autocorrelation, which ends at D/λ. That curve is fitted,
    with white noise and a steep term for the halo's own shape.
    """
    if min(speckles.mean.shape) < 2 * _MIN_SIDE_PX or speckles.frames < 1:
        return None
    with np.errstate(all="ignore"):
        frequency, power, modes = _ripple_spectrum(speckles, center)
        if not (np.isfinite(power).all() and power.min() > 0):
            return None
        passed = (1 - _smoothing(frequency)) ** 2
        # A floor keeps what leaks past D/λ, from filled pixels and the edges, from steering the fit.
        power = power + 0.02 * power.max() * passed
        shift = np.minimum(np.outer(_RESOLUTIONS_PX, frequency), 1)
        pupil = (np.arccos(shift) - shift * np.sqrt(1 - shift**2)) * passed
        others = np.broadcast_to([passed, passed / (frequency + 0.01) ** 4], (len(pupil), 2, len(power)))
        misfit = _misfit(np.concatenate([pupil[:, None], others], axis=1), power, modes)
        best = int(np.argmin(misfit))
        evidence = _misfit(others[:1], power, modes)[0] - misfit[best]
    return float(_RESOLUTIONS_PX[best]) if evidence > 12 and 0 < best < len(misfit) - 1 else None


def _smoothing(frequency: Image) -> Image:
    return np.exp(-2 * (np.pi * _SMOOTHING_PX * frequency) ** 2)


def _smoothed(image: Image, good: NDArray[np.bool_], sigma_px: float) -> Image:
    down, across = (
        np.exp(-0.5 * (np.subtract.outer(np.arange(n), np.arange(n)) / sigma_px) ** 2) for n in good.shape
    )
    down[down < 1e-9] = across[across < 1e-9] = 0
    total, weight = down @ np.array([np.where(good, image, 0), good]) @ across
    return total / weight


def _ripple_spectrum(speckles: Speckles, center: tuple[float, float]) -> tuple[Image, Image, Image]:
    """By rings of spatial frequency, in cycles per pixel: the mean power and the number of modes."""
    good = np.isfinite(speckles.mean)
    profile = radial_profile(speckles.mean, center)
    noise = radial_profile(speckles.variance, center) / speckles.frames
    ripple = (speckles.mean - profile) / np.sqrt(profile**2 + 30 * noise)
    good &= np.isfinite(ripple)
    # Hot pixels and companions are faded out. Clipping them would add high frequencies.
    local = _smoothed(ripple**2, good, 2.0)
    ripple /= np.hypot(1, local / (9 * np.median(local[good]) if good.any() else 1))
    ripple -= _smoothed(ripple, good, _SMOOTHING_PX)
    ripple = np.nan_to_num(np.where(good, ripple, _smoothed(ripple, good, 0.6)))
    down, across = (np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5, 4) / 4 for n in good.shape)
    power = abs(np.fft.rfft2(ripple * np.outer(down, across))) ** 2
    frequency = np.hypot(np.fft.fftfreq(good.shape[0])[:, None], np.fft.rfftfreq(good.shape[1]))
    ring = np.rint(frequency * min(*good.shape, 128)).astype(np.intp).ravel()
    modes = np.bincount(ring)
    kept = (modes > 0) & (np.arange(len(modes)) > 1)
    frequency, power = (
        np.bincount(ring, values.ravel())[kept] / modes[kept] for values in (frequency, power)
    )
    return frequency, power / power.mean(), modes[kept].astype(float)


def _misfit(shapes: NDArray[np.float64], power: Image, modes: Image) -> Image:
    """Minus the log likelihood of the best positive mix of each set of shapes [set, shape, frequency]."""
    shapes = shapes / np.maximum(shapes.sum(axis=2, keepdims=True), 1e-30)
    amounts = np.ones((len(shapes), 1, shapes.shape[1]))
    for _ in range(60):
        model = amounts @ shapes
        amounts *= ((modes * power / model**2) @ shapes.swapaxes(1, 2)) / (
            (modes / model) @ shapes.swapaxes(1, 2) + 1e-300
        )
    model = (amounts @ shapes)[:, 0]
    return (power / model + np.log(model)) @ modes
