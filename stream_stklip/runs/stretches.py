"""Which frames of which recording a replay covers, pointing by pointing."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

from stream_stklip import limits
from stream_stklip.batches import Batch
from stream_stklip.errors import StklipError
from stream_stklip.runs.options import ReplayOptions
from stream_stklip.settings import DEFAULT_BIN_US, Settings
from stream_stklip.sources.base import Recording
from stream_stklip.sources.detect import Paths, open_recording
from stream_stklip.stages.plan import Plan


@dataclass(frozen=True)
class Files:
    """How to open a recording again, in any process that sees the same storage."""

    paths: tuple[str, ...]
    beammap: tuple[str, ...]
    frame_us: int | None

    @classmethod
    def of(cls, inputs: Paths, beammap: tuple[str, ...], settings: Settings) -> "Files":
        paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs or ()
        return cls(tuple(os.fspath(path) for path in paths), beammap, settings.bin_us)

    def open(self) -> Recording:
        return open_recording(self.paths, beammap=self.beammap, frame_us=self.frame_us)

    def absolute(self) -> "Files":
        paths, beammap = (tuple(map(os.path.abspath, names)) for names in (self.paths, self.beammap))
        return Files(paths, beammap, self.frame_us)


@dataclass(frozen=True, eq=False)
class Stretch:
    """Frames [start, stop) at one pointing, the star `offset_px` from where it was in the first."""

    plan: Plan
    start: int
    stop: int
    end_us: int
    offset_px: tuple[float, float] = (0.0, 0.0)

    def time_us(self, frame: int) -> int:
        return min((self.plan.observation.origin_us or 0) + frame * self.plan.bin_us, self.end_us)

    def read(self, recording: Recording, start_us: int, stop_us: int) -> Iterator[Batch]:
        settings = self.plan.settings
        columns = {"wavelength": settings.band_nm is not None, "weight": settings.weights}
        recording.wanted_columns = [name for name, wanted in columns.items() if wanted]
        return recording.read(start_us, stop_us)


def _moved(settings: Settings, dx: float, dy: float) -> Settings:
    center = settings.center and (settings.center[0] + dx, settings.center[1] + dy)
    return replace(settings, center=center, masks=tuple((x + dx, y + dy, *r) for x, y, *r in settings.masks))


def plan_stretches(recording: Recording, settings: Settings, options: ReplayOptions) -> list[Stretch]:
    observation, (first_us, end_us) = recording.observation, recording.span_us
    bin_us = observation.frame_us or settings.bin_us or DEFAULT_BIN_US
    zero_us = first_us - first_us % bin_us if observation.origin_us is None else observation.origin_us
    origin_us = zero_us + options.start_us - (options.start_us % bin_us if observation.frame_us else 0)
    if options.start_us and origin_us >= end_us:
        raise StklipError(
            f"--start is past the end of the recording, which lasts {(end_us - zero_us) / 1e6:g} s"
        )
    if options.duration_us:
        end_us = min(end_us, origin_us + options.duration_us)
    frames = max(-((origin_us - end_us) // bin_us), 0)
    if frames > limits.MAX_FRAMES:
        raise StklipError(
            f"the recording spans {frames:,} frames, over the limit of {limits.MAX_FRAMES:,}; "
            "use a longer --bin, or --start and --duration"
        )
    limits.check_memory(
        30 * frames, f"a light curve of {frames:,} frames", "use a longer --bin or a --duration"
    )
    observation = replace(observation, origin_us=origin_us)

    stretches: list[Stretch] = []
    home = None
    for start_us, stop_us, star in recording.pointings or [(origin_us, end_us, None)]:
        start = max((start_us - origin_us) // bin_us, 0) if stretches else 0
        stop = frames if stop_us >= end_us else (stop_us - origin_us) // bin_us
        if stop > start or (not stretches and stop == frames):
            home = home or star
            dx, dy = (star[0] - home[0], star[1] - home[1]) if star and home else (0.0, 0.0)
            stretches.append(
                Stretch(Plan(observation, _moved(settings, dx, dy)), start, stop, end_us, (dx, dy))
            )
    return stretches
