"""Everything that a run has gathered, and the result made from it."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stklip.books import FrameState
from stream_stklip.result import FORMAT_VERSION, Result
from stream_stklip.science.calibrating.calibration import calibrate
from stream_stklip.science.star import estimate_center, estimate_resolution
from stream_stklip.stages.modes.basis import Basis
from stream_stklip.stages.modes.eigenbasis import array_middle
from stream_stklip.stages.plan import FALLBACK_RESOLUTION_PX, Plan
from stream_stklip.stages.residuals.averages import KLIP, RAW, RESIDUAL, Averages
from stream_stklip.stages.statistics.moments import PixelMoments
from stream_stklip.version import __version__


def frame_counters(by_state: NDArray[np.int64]) -> dict[str, int]:
    counters = {f"frames_{state.name.lower()}": int(by_state[state]) for state in FrameState}
    return {"frames": int(by_state.sum()), **counters}


@dataclass(eq=False)
class Findings:
    """Copies, so that the result can be made on another thread while the stream goes on. Images are flat."""

    plan: Plan
    start_us: int
    counters: dict[str, int]
    counts: NDArray[Any]
    light_curve: NDArray[np.int64]
    frame_state: NDArray[np.uint8]
    hot: NDArray[np.bool_]
    silent: NDArray[np.bool_]
    moments: PixelMoments
    averages: Averages
    basis: Basis | None
    clock_steps: int = 0
    stopped: bool = False  # a two-pass run, before the end of its last pass

    def result(self) -> Result:
        plan, averages, warnings = self.plan, self.averages, []
        hot, silent = self.hot.reshape(plan.shape), self.silent.reshape(plan.shape)
        speckles = self.moments.speckles(plan.good & ~hot & ~silent)

        center = plan.center or estimate_center(speckles.mean)
        if center is None:
            center = array_middle(plan)
            warnings.append("found no star, so the middle of the image is taken as the centre; give --center")
        resolution_px = plan.settings.resolution_px or estimate_resolution(speckles, center)
        if resolution_px is None:
            resolution_px = FALLBACK_RESOLUTION_PX
            warnings.append(
                f"could not estimate λ/D, so it is taken as {resolution_px:g} pixels; give --resolution"
            )
        dead_time_frames = plan.observation.dead_time_us / plan.bin_us
        exclude = plan.companions if plan.settings.masks else None
        calibration = calibrate(speckles, center, resolution_px, dead_time_frames, exclude)

        def on_sky(plane: int) -> NDArray[np.float64]:
            return averages.mean(plane) if averages.turned else np.where(hot, np.nan, averages.mean(plane))

        # A silent board's pixels keep what they had gathered before it stopped.
        mean = on_sky(RAW) if averages.turned else np.where(silent, on_sky(RAW), speckles.mean)
        counts = np.rint(np.clip(self.counts, -4e18, 4e18)) if plan.takes_frames else self.counts
        extras = {f"speckles/{name}": array for name, array in speckles.to_arrays().items()}
        if self.basis:
            extras |= self.basis.to_extras() | self.basis.mode_movies(plan.shape)
        attrs = self._attrs() | calibration.attrs
        attrs |= {"center_x": center[0], "center_y": center[1], "resolution_px": resolution_px}
        return Result(
            counts=counts.astype(np.int64).reshape(plan.shape),
            good=plan.good,
            hot=hot,
            light_curve=self.light_curve,
            frame_state=self.frame_state,
            mean=mean if self.moments.frames else np.full(plan.shape, np.nan),
            residual_mean=on_sky(RESIDUAL),
            klip_mean=on_sky(KLIP),
            calibrated=averages.on_sky(calibration.image, calibration.gain),
            eigenvalues=self.basis.eigenvalues if self.basis else np.zeros(0),
            observation=plan.observation,
            attrs=attrs,
            warnings=warnings + self._warnings() + calibration.warnings,
            extras=extras,
        )

    def _attrs(self) -> dict[str, Any]:
        plan, settings, removed = self.plan, self.plan.settings, self.averages.variance_removed
        return {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            **self.counters,
            "hot_pixels": int(self.hot.sum()),
            "silent_pixels": int(self.silent.sum()),
            "residual_frames": self.averages.frames,
            "variance_removed": np.nan if removed is None else removed,
            "start_us": self.start_us,
            "bin_us": plan.bin_us,
            "lags": plan.lags,
            "modes": plan.modes,
            "rank": plan.rank or "full",
            "baseline": settings.baseline,
            "refresh_us": plan.epoch_frames * plan.bin_us,
            "memory_us": settings.memory_us or 0,
            "whitened": plan.whiten,
            "derotated": self.averages.turned,
            "roi_x0": plan.x0,
            "roi_y0": plan.y0,
            "settings": json.dumps(settings.as_options()),
        }

    def _warnings(self) -> list[str]:
        warnings = []
        if not self.counters["frames"]:
            warnings.append("no photon fell on a good pixel")
        elif self.stopped and not self.averages.frames:
            warnings.append("no residuals: --two-pass makes them in its last pass")
        elif not self.averages.frames:
            warnings.append(
                f"no residuals: --lags {self.plan.lags} needs {self.plan.sequence} valid frames in a row"
            )
        if self.clock_steps:
            warnings.append(
                "the feed's clock stepped; the light curve shows each step as a gap of one second"
            )
        if self.hot.any():
            y, x = np.divmod(np.flatnonzero(self.hot), self.plan.shape[1])
            places = " ".join(
                f"{a},{b}" for a, b in zip(x[:8] + self.plan.x0, y[:8] + self.plan.y0, strict=True)
            )
            warnings.append(
                f"pixels that turned hot are left out ({len(x)}): {places}{' ...' * (len(x) > 8)}"
            )
        if self.silent.any():
            warnings.append(
                f"{self.silent.sum()} pixels fell silent, and are not in the fit or the calibrated image"
            )
        return warnings
