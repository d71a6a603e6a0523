"""The calibrated image: the mean frame less the starlight that its flicker accounts for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stklip.science.halo import radial_profile
from stream_stklip.science.speckles import Image, Speckles

__all__ = ["Calibration", "Speckles", "calibrate"]


@dataclass(frozen=True, eq=False)
class Calibration:
    """image = gain × mean − model, in counts per frame, with NaN on bad pixels."""

    image: Image
    model: Image
    gain: Image
    attrs: dict[str, Any]
    warnings: list[str] = field(default_factory=list)


def calibrate(
    speckles: Speckles,
    center: tuple[float, float],
    resolution_px: float,
    dead_time_frames: float,
    exclude: NDArray[np.bool_] | None = None,
) -> Calibration:
    """Fit the mean with the halo and the autocovariance, in sliding annuli."""
    gain = 1 / (1 - np.clip(speckles.mean * dead_time_frames, 0, 0.5))
    mean = gain * speckles.mean
    flicker = gain**4 * speckles.autocovariance[:4].mean(axis=0)
    profile = radial_profile(mean, center)
    model = np.where(np.isfinite(mean), profile, np.nan)
    y, x = np.indices(mean.shape)
    radius, angle = np.hypot(x - center[0], y - center[1]), np.arctan2(y - center[1], x - center[0])
    lit = np.isfinite(mean) & (profile > 0)
    fitted = lit if exclude is None else lit & ~exclude
    for middle in np.unique(radius[lit] // 4) * 4 + 2:
        ring = lit & (abs(radius - middle) <= 4)
        if fitted[ring].sum() < 60:
            continue
        r, a, p = (radius[ring] - middle) / 4, angle[ring], profile[ring]
        smooth = np.stack([r**0, r, r**2, np.cos(2 * a), np.sin(2 * a), np.cos(4 * a), np.sin(4 * a)], 1)
        design = np.hstack([smooth, smooth * (flicker[ring] / p**2)[:, None]])
        target, weight = mean[ring] / p, fitted[ring] * 1.0
        for _ in range(4):
            fit = design @ np.linalg.lstsq(design * weight[:, None], target * weight, rcond=1e-8)[0]
            scale = 3 * np.median(abs(target - fit)) + 1e-12
            weight = fitted[ring] / np.sqrt(1 + ((target - fit) / scale) ** 2)
        model[ring] = np.where(abs(r) <= 0.5, fit * p, model[ring])
    return Calibration(mean - model, model, gain, {"calibration_status": "calibrated"})
