"""Everything that the console knows of one run, ready to be served."""

import itertools
import math
import secrets
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stklip.console.analysis import StarOptions, analyse, exposure_s, saved_frame_snr
from stream_stklip.console.history import LightCurve, Snapshots
from stream_stklip.result import Health, Result
from stream_stklip.sinks.results.result_parts import plain
from stream_stklip.sinks.stream.published import Glance, encode
from stream_stklip.sinks.stream.publisher import LIGHT_CURVE_TAIL

_SNAPSHOTS = 240
_SNR_HISTORY_BYTES = 32 << 20


def strict_json(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    value = plain(value)
    if isinstance(value, dict):
        return {name: strict_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _packed(values: dict[str, Any], **images: NDArray[Any]) -> bytes:
    return encode(strict_json(values), {name: np.asarray(i, np.float32) for name, i in images.items()})


class Watch:
    """One thread tells it what arrives, a second has it measured, and the server reads it.

    Attributes are replaced whole, so readers need no lock.
    """

    def __init__(self, source: str, star: StarOptions, is_file: bool = False) -> None:
        self.source, self.is_file, self._star = source, is_file, star
        self.name = secrets.token_hex(8)  # tells a page that this is another run, or another console
        self.health: Health | None = None
        self.heard_at = time.monotonic()
        self.ended = False
        self.problem = ""  # what keeps the console from showing the run
        self.result: Result | None = None
        self.parts: dict[str, tuple[int, bytes]] = {}  # what a page fetches, each with its revision
        self._revisions = itertools.count(1)
        self._light_curve = LightCurve()
        self._limits: Snapshots[dict[str, Any]] = Snapshots(_SNAPSHOTS)
        self._snr: dict[str, Snapshots[NDArray[np.float16]]] = {}

    def note_health(self, health: Health) -> None:
        self.health, self.heard_at = health, time.monotonic()

    def note_glance(self, glance: Glance) -> None:
        frames = {"raw": glance.raw, "residual": glance.residual}
        if (result := self.result) and result.good.shape == glance.raw.shape:
            frames = {name: np.where(result.good, frame, np.nan) for name, frame in frames.items()}
        self._offer("glance", {"frame_index": glance.frame_index}, average=glance.residual_mean, **frames)

    def note_result(self, result: Result) -> None:
        first = int(result.attrs.get("light_curve_first_frame", 0))
        self._light_curve.add(first, result.light_curve, result.frame_state)
        skipped = max(len(result.light_curve) - LIGHT_CURVE_TAIL // 4, 0)
        recent = LightCurve()
        recent.add(first + skipped, result.light_curve[skipped:], result.frame_state[skipped:])
        values = {
            "attrs": result.attrs,
            "instrument": result.observation.instrument,
            "simulated": result.observation.truth is not None,
            "plate_scale_mas": result.observation.sky.plate_scale_mas,
            "exposure_s": exposure_s(result),
            "eigenvalues": result.eigenvalues,
            "light_curve": {
                "run": self._light_curve.series(result.bin_s),
                "recent": recent.series(result.bin_s),
            },
            "mode_lags": result.extras.get("mode_lags", []),
            "saved_frames": 0 if result.residuals is None else len(result.residuals),
        }
        images = {"average": result.residual_mean, "calibrated": result.calibrated, "hot": result.hot}
        if self.is_file:
            images |= {"mean": result.mean, "klip_mean": result.klip_mean}
        if (modes := result.extras.get("modes")) is not None and modes.ndim == 4 and modes.size:
            images["modes"] = np.where(result.good & ~result.hot, modes, np.nan)
        self.result = result
        self._offer("result", values, **images)

    def measure(self) -> None:
        """The slow part: analyse the newest result."""
        if (result := self.result) is None:
            return
        analysis, time_s = analyse(result, self._star), exposure_s(result)
        if analysis.limits:
            for earlier_s, snr in saved_frame_snr(result):
                self._remember("average", earlier_s, snr)
            self._remember("average", time_s, analysis.residual_snr)
            self._remember("calibrated", time_s, analysis.snr)
            self._limits.add(time_s, analysis.limits)
        values = {
            "candidates": analysis.candidates,
            "is_contrast": analysis.is_contrast,
            "limits": analysis.limits,
            "earlier": [{"exposure_s": when, **limits} for when, limits in self._limits.halvings(4)],
            "exposure_s": time_s,
        }
        self._offer("analysis", values, snr=analysis.snr)

    def track(self, x: int, y: int) -> dict[str, Any]:
        """SNR against exposure time at one pixel, for each image. Raises IndexError off the image."""
        return {
            name: [(when, float(snr[y, x])) for when, snr in history.items]
            for name, history in dict(self._snr).items()
        }

    def saved_frame(self, row: int) -> bytes:
        """Raises IndexError if there is no such frame."""
        result = self.result
        if result is None or result.residual_frame_index is None:
            raise IndexError(row)
        return _packed({"frame_index": result.residual_frame_index[row]}, residual=result.residuals[row])

    def _remember(self, name: str, time_s: float, snr: NDArray[np.float64]) -> None:
        capacity = min(_SNAPSHOTS, _SNR_HISTORY_BYTES // (2 * snr.size))
        history = self._snr.setdefault(name, Snapshots(capacity))
        history.add(time_s, np.clip(snr, -6e4, 6e4).astype(np.float16))

    def _offer(self, part: str, values: dict[str, Any], **images: NDArray[Any]) -> None:
        self.parts[part] = next(self._revisions), _packed(values, **images)
