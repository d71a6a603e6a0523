"""The results of several dither positions, shifted onto the first and averaged."""

from dataclasses import replace

import numpy as np

from stream_stklip.books import COUNTERS, FrameState
from stream_stklip.result import Result
from stream_stklip.science.resample import shift_back
from stream_stklip.stages.findings import frame_counters
from stream_stklip.stages.state import State

# Each with the count of the frames that it averages.
_IMAGES = {
    "mean": "frames_valid",
    "residual_mean": "residual_frames",
    "klip_mean": "residual_frames",
    "calibrated": "frames_valid",
}
_LEAST_OVERLAP = 0.2  # of a pixel, for a pointing to speak for it


def add_pointing(
    mosaic: State | None, result: Result, first_frame: int, offset_px: tuple[float, float]
) -> State:
    """Sums that a checkpoint can hold. Bad pixels of one pointing are filled by the others."""
    images = np.array([getattr(result, name) for name in _IMAGES])
    known = np.isfinite(images)
    shifted, overlap = (
        shift_back(stack, offset_px) for stack in (np.where(known, images, 0), known.astype(float))
    )
    frames = result.attrs["residual_frames"]
    averaged = np.array([result.attrs[count] for count in _IMAGES.values()])
    exposure = averaged[:, None, None] * (overlap > _LEAST_OVERLAP)
    sums = {
        "images": shifted * exposure,
        "exposure": overlap * exposure,
        "counts": result.counts,
        "hot": result.hot,
        "removed": np.nan_to_num(result.attrs["variance_removed"]) * frames,
        "curves": [[first_frame, result.light_curve, result.frame_state]],
        "warnings": result.warnings,
        **{name: result.attrs[name] for name in (*COUNTERS, "residual_frames")},
    }
    return sums if mosaic is None else {name: mosaic.get(name, 0) + value for name, value in sums.items()}


def mosaic_result(mosaic: State, first: Result) -> Result:
    """`/counts` and `/good` stay on the detector; the basis, speckles and star are the first pointing's."""
    frames = max(start + len(curve) for start, curve, _ in mosaic["curves"])
    light_curve, states = np.zeros(frames, np.int64), np.full(frames, FrameState.LOST, np.uint8)
    for start, curve, state in mosaic["curves"]:
        light_curve[start : start + len(curve)], states[start : start + len(curve)] = curve, state
    exposure = mosaic["exposure"]
    images = np.divide(mosaic["images"], exposure, out=np.full_like(exposure, np.nan), where=exposure > 0)
    attrs = first.attrs | {name: mosaic[name] for name in (*COUNTERS, "residual_frames")}
    attrs |= frame_counters(np.bincount(states, minlength=len(FrameState)))
    attrs["variance_removed"] = (
        mosaic["removed"] / mosaic["residual_frames"] if mosaic["residual_frames"] else np.nan
    )
    attrs |= {"hot_pixels": int(mosaic["hot"].sum()), "pointings": len(mosaic["curves"])}
    return replace(
        first,
        counts=mosaic["counts"],
        hot=mosaic["hot"],
        light_curve=light_curve,
        frame_state=states,
        attrs=attrs,
        warnings=list(dict.fromkeys(mosaic["warnings"])),
        **dict(zip(_IMAGES, images, strict=True)),
    )
