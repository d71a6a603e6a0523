"""Settings and an observation, resolved into the sizes that every stage works with."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stream_stklip import limits
from stream_stklip.errors import StklipError
from stream_stklip.observation import Observation
from stream_stklip.science.halo import radius_px
from stream_stklip.settings import DEFAULT_BIN_US, DEFAULT_MODES, Settings
from stream_stklip.stages.statistics.moments import PixelMoments
from stream_stklip.units import format_duration

FALLBACK_RESOLUTION_PX = 3.0
_MASK_RADIUS_LAMBDA_D = 1.5


class Plan:
    """Frames are flat rasters of the region of interest, with zeros on bad pixels."""

    def __init__(self, observation: Observation, settings: Settings) -> None:
        if settings.dead_time_us is not None:
            observation = replace(observation, dead_time_us=float(settings.dead_time_us))
        self.observation, self.settings = observation, settings
        self.takes_frames = observation.frame_us is not None
        self.bin_us = observation.frame_us or settings.bin_us or DEFAULT_BIN_US
        self._check_source()

        ny, nx = observation.shape
        self.x0, self.y0, x1, y1 = settings.roi or (0, 0, nx, ny)
        if x1 > nx or y1 > ny:
            raise StklipError(f"--roi {self.x0},{self.y0},{x1},{y1} reaches beyond the {nx} x {ny} array")
        self.roi = np.s_[self.y0 : y1, self.x0 : x1]
        self.good = np.ascontiguousarray(observation.good[self.roi])
        self.shape = (y1 - self.y0, x1 - self.x0)
        self.pixels = self.good.size
        if settings.roi and not self.good.any():
            raise StklipError("--roi holds no good pixel")
        self.center = self._in_roi(settings.center, "--center") if settings.center else None
        self.companions = self._companion_mask()

        self.lags = settings.lags
        self.sequence = 2 * settings.lags + 1
        self.rank, self.modes = self._rank_and_modes()
        departs_from_paper = settings.baseline == "halo"
        self.whiten = departs_from_paper if settings.whiten is None else settings.whiten
        can_derotate = observation.sky.knows_rotation and observation.clock_zero_unix_s is not None
        if settings.derotate and not can_derotate:
            raise StklipError(
                "--derotate needs the target's position, the telescope and the time in the data"
            )
        self.derotate = (
            departs_from_paper and can_derotate if settings.derotate is None else settings.derotate
        )

        small_counts = not (self.takes_frames or settings.weights) and self.bin_us <= 100_000
        self.dtype = np.dtype(np.uint16 if small_counts else np.float32)
        # Screens and per-pixel statistics work on blocks; the basis is refreshed once an epoch.
        self.block_frames = min(max(250_000 // self.bin_us, 16), 250)
        self.epoch_frames = max(round(settings.refresh_us / self.bin_us), 8)
        self.warm_up_frames = max(2 * self.sequence, self.epoch_frames // 2)
        self.open_frames = min(max(320_000 // self.bin_us, 16), 2048)
        self.history_frames = self.block_frames + max(self.sequence, PixelMoments.HISTORY)

    def _check_source(self) -> None:
        observation, settings = self.observation, self.settings
        limits.check_array_shape(*observation.shape, "the array")
        if self.takes_frames and settings.bin_us not in (None, self.bin_us):
            raise StklipError(f"--bin differs from the frames' own length, {format_duration(self.bin_us)}")
        if settings.band_nm and not observation.has_wavelengths:
            raise StklipError("--band needs wavelengths in nm, and this source has no wavelength calibration")
        if settings.weights and self.takes_frames:
            raise StklipError("--weights applies to photons, and this source holds frames")

    def _in_roi(self, position: tuple[float, ...], flag: str) -> tuple[float, float]:
        ny, nx = self.observation.shape
        x, y = position[:2]
        # The star may be just off the array, as in a wide dither.
        if not (-nx <= x <= 2 * nx and -ny <= y <= 2 * ny):
            raise StklipError(f"{flag} {x:g},{y:g} is far outside the {nx} x {ny} array")
        return x - self.x0, y - self.y0

    def _companion_mask(self) -> NDArray[np.bool_]:
        masked = np.zeros(self.shape, bool)
        usual_px = _MASK_RADIUS_LAMBDA_D * (self.settings.resolution_px or FALLBACK_RESOLUTION_PX)
        for mask in self.settings.masks:
            disc = radius_px(self.shape, self._in_roi(mask, "--mask")) <= (*mask, usual_px)[2]
            if not disc.any():
                raise StklipError(f"--mask {mask[0]:g},{mask[1]:g} covers no pixel in use")
            masked |= disc
        if masked.any() and not (self.good & ~masked).any():
            raise StklipError("--mask leaves no good pixel to fit")
        return masked

    def _rank_and_modes(self) -> tuple[int | None, int]:
        """A rank of None is the full pixel space."""
        rank, modes = self.settings.rank, self.settings.modes
        fitted = max(int((self.good & ~self.companions).sum()), 1)
        if modes > max(fitted * self.sequence, DEFAULT_MODES):
            raise StklipError(
                f"--modes {modes} is more than {fitted} good pixels and --lags {self.lags} can hold"
            )
        if rank is None:
            rank = min(64 * math.ceil(modes / 32), limits.MAX_RANK)
        tracked = isinstance(rank, int) and rank < fitted
        return (int(rank) if tracked else None), min(modes, fitted * self.sequence)

    @property
    def held_frames(self) -> int:
        """How far back a causal run must remember: frames wait until the first basis takes effect."""
        return max(self.warm_up_frames + 2 * self.epoch_frames + self.sequence, self.history_frames)

    def memory_bytes(self, held_frames: int) -> int:
        """A rough upper estimate for one processor."""
        rank = self.rank or int(self.good.sum())
        frames = 2 * held_frames + 6 * self.block_frames + self.open_frames
        ring = frames * self.pixels * self.dtype.itemsize
        subspace = 0 if self.rank is None else 40 * self.pixels * rank
        lag_blocks = (len(self.settings.zones_px) + 1 if self.rank else 1) * 8 * self.sequence * rank**2
        dimension = self.sequence * rank
        dense = dimension <= max(1500, 10 * (self.modes + 8))
        solve = 32 * dimension**2 if dense else dimension * (100 * self.modes + 6000)
        products = 24 * frames * rank + 24 * self.modes * self.pixels + 2500 * self.pixels
        return ring + subspace + (3 if self.sequence < 10 else 7) * lag_blocks + solve + products

    def check_memory(self, held_frames: int) -> None:
        if self.rank is None:
            what, advice = "--rank full", "use --rank 64, a smaller --roi or fewer --lags"
        else:
            what = f"--rank {self.rank}"
            advice = (
                "use a shorter --refresh, a longer --bin, a smaller --roi, or lower --lags, --rank or --modes"
            )
        setup = (
            f"{what} with --lags {self.lags}, --modes {self.modes} and {self.epoch_frames} frames a refresh "
            f"on {self.shape[1]} x {self.shape[0]} pixels"
        )
        limits.check_memory(self.memory_bytes(held_frames), setup, advice)
