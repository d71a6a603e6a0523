"""The calibrated image: the mean frame less the starlight that its flicker accounts for.

A static speckle beats against the atmospheric halo, and a planet, being incoherent with the star, does not.
Where that tells nothing, the image is the mean less its radial profile.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stklip.science.calibrating.cells import Cells, Values
from stream_stklip.science.calibrating.flicker import Flicker
from stream_stklip.science.calibrating.speckles import Image, Speckles
from stream_stklip.science.calibrating.starlight_fit import fit_starlight
from stream_stklip.science.halo import radial_profile

CALIBRATED = "calibrated"
MIN_FRAMES = 32
MIN_CELLS = 36
# Between these gains over the profile-subtracted mean, a ring goes from not using the fit to using it fully.
_TRUSTED_GAINS = (1.3, 2.0)
_LEAST_SHARE = 0.25  # of the field; a smaller part may be trusted by chance
_SMALL_GAIN = 2.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """image = gain × mean − model, in counts per frame, with NaN on bad pixels."""

    image: Image
    model: Image
    gain: Image  # undoes the dead time
    attrs: dict[str, Any]
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Model:
    starlight: Image
    fault: str = ""  # why it is only the radial profile
    gain: float = 1.0
    share: float = 0.0
    measures: str = "none"


def calibrate(
    speckles: Speckles,
    center: tuple[float, float],
    resolution_px: float,
    dead_time_frames: float,
    exclude: NDArray[np.bool_] | None = None,
) -> Calibration:
    """`exclude` marks known companions. They stay in the image, and have no say in the fit."""
    # Bad pixels are NaN throughout, and any data may come: the outcome is checked, not each step.
    with np.errstate(all="ignore"):
        flicker = Flicker(speckles, dead_time_frames)
        good = np.isfinite(flicker.mean)
        fitted = good if exclude is None or not (good & ~exclude).any() else good & ~exclude
        profile = np.where(good, radial_profile(np.where(fitted, flicker.mean, np.nan), center), np.nan)
        cells = Cells(fitted, center, resolution_px)
        fault = _fault(speckles, flicker, cells)
        model = _Model(profile, fault) if fault else _fit(flicker, profile, cells, fitted)
        image = flicker.mean - model.starlight
    attrs = {
        "calibration_status": f"profile-subtracted: {model.fault}" if model.fault else CALIBRATED,
        "calibration_measures": model.measures,
        "calibration_gain": model.gain,
        "calibration_share": model.share,
        "speckle_lifetime_frames": speckles.lifetime_frames(),
    }
    return Calibration(image, model.starlight, flicker.gain, attrs, _warnings(model, speckles))


def _fault(speckles: Speckles, flicker: Flicker, cells: Cells) -> str:
    if speckles.frames < MIN_FRAMES:
        return f"it needs at least {MIN_FRAMES} valid frames"
    if cells.filled.sum() < MIN_CELLS:
        return f"it needs good pixels over at least {MIN_CELLS} (λ/D)²"
    if not cells.mean(flicker.mean).sum() > 0:
        return "there is no starlight"
    if not speckles.autocorrelation().any():
        return "no flicker lasts from one frame to the next (a faint star, or too long a --bin)"
    return ""


def _fit(flicker: Flicker, profile: Image, cells: Cells, fitted: NDArray[np.bool_]) -> _Model:
    photon_counts = flicker.counts_photons(fitted)
    try:
        halo = flicker.halo(cells)
        measures = flicker.measures(halo, profile, cells, photon_counts)
        starlight = halo * fit_starlight(flicker.mean / halo, measures, cells)
    except np.linalg.LinAlgError:
        return _Model(profile, "the fit is singular")
    # Starlight is neither negative nor more than all the light. Far past that, the pixel is at fault.
    margin = abs(profile) + 2 * halo
    starlight = np.clip(starlight, np.minimum(flicker.mean, 0) - margin, np.maximum(flicker.mean, 0) + margin)
    starlight = np.where(np.isfinite(starlight), starlight, profile)

    def gains(model: Image) -> Values:
        before, after = (cells.mean((flicker.mean - image) / halo) for image in (profile, model))
        return _gains(before, after, cells)

    trust = np.interp(gains(starlight), _TRUSTED_GAINS, (0, 1))
    # Every ring counts by its width in log radius, so that the far field of a large array does not decide.
    weight = cells.filled * ((cells.separation_lod > 1) + 1e-9) / (1 + cells.separation_lod) ** 2
    share = float(np.average(trust > 0, weights=weight))
    if share < _LEAST_SHARE:
        return _Model(profile, "the flicker predicts the speckles no better than the profile does")
    starlight = profile + cells.to_pixels(trust) * (starlight - profile)
    gain = float(np.exp(np.average(np.log(gains(starlight)), weights=weight)))
    return _Model(
        starlight, "", gain, share, "covariance and darkness" if photon_counts else "autocovariance"
    )


def _gains(before: Values, after: Values, cells: Cells) -> Values:
    """By how much the scatter falls at each radius. A companion is in both, and is kept from dominating."""
    before, after = (abs(misses) * np.sqrt(cells.filled) for misses in (before, after))
    used = (cells.filled > 0).astype(float)
    scatters = [cells.ring_scatter(misses, 0.5) for misses in (before, after)]
    # What both leave, far above the noise, is a source. What only one leaves is an error, and counts in full.
    used *= np.minimum(before, after) <= 4 * np.minimum(*scatters)
    limit = 10 * scatters[0]
    powers = [cells.ring_average(np.minimum(misses, limit) ** 2, used, 0.5) for misses in (before, after)]
    return np.nan_to_num(np.sqrt(powers[0] / powers[1]), nan=1.0).clip(1e-3, 1e3)


def _warnings(model: _Model, speckles: Speckles) -> list[str]:
    if model.fault and speckles.frames:
        return [f"the calibrated image is the mean less its radial profile: {model.fault}"]
    if not model.fault and model.gain < _SMALL_GAIN:
        return [f"the speckle calibration is weak: it lowers the noise only {model.gain:.1f}×"]
    return []
