"""The image as square cells about λ/D wide: the scale on which speckles and planets are independent."""

import math

import numpy as np
from numpy.typing import NDArray

from stream_stklip.science.calibrating.speckles import Image

Values = NDArray[np.float64]  # [cell]

# On a larger field the cells are wider, which bounds the cost of the fit.
_MAX_CELLS = 3000


class Cells:
    def __init__(self, fitted: NDArray[np.bool_], center: tuple[float, float], resolution_px: float) -> None:
        side = max(round(resolution_px), math.ceil(math.sqrt(fitted.size / _MAX_CELLS)))
        y, x = np.indices(fitted.shape)
        self.grid = (-(-fitted.shape[0] // side), -(-fitted.shape[1] // side))
        self.of_pixel = y // side * self.grid[1] + x // side
        self._fitted, self._members = fitted, self.of_pixel[fitted]
        pixels = np.bincount(self._members, minlength=math.prod(self.grid))
        self._pixels, self.filled = np.maximum(pixels, 1), pixels / side**2

        offset = ((x - center[0]) + 1j * (y - center[1])) / resolution_px
        everywhere = self.of_pixel.ravel()
        sums = [np.bincount(everywhere, part.ravel()) for part in (offset.real, offset.imag)]
        middle = (sums[0] + 1j * sums[1]) / np.bincount(everywhere)
        self.separation_lod, self.angle = abs(middle), np.angle(middle)
        # The halo changes by about as much over each step in this radial coordinate.
        self.log_radius, self.pixel_log_radius = np.log1p(abs(middle)), np.log1p(abs(offset))

    def mean(self, image: Image) -> Values:
        """Over each cell's fitted pixels; zero if it has none."""
        return np.bincount(self._members, image[self._fitted], len(self._pixels)) / self._pixels

    def knots(self, spacing: float) -> Values:
        return np.arange(self.log_radius.min() // spacing, self.log_radius.max() / spacing + 1) * spacing

    def bumps(self, width: float) -> NDArray[np.float64]:
        """Gaussians [cell, knot] in the radial coordinate, whose squares sum to about one."""
        return np.exp(-0.5 * ((self.log_radius[:, None] - self.knots(width)) / width) ** 2) / np.pi**0.25

    def ring_average(self, values: Values, weight: Values, width: float) -> Values:
        """A smooth function of radius. Where cells are few, it leans on those further off."""
        knots = self.knots(width / 2)
        near = weight / (1 + ((self.log_radius - knots[:, None]) / width) ** 2) ** 4
        return np.interp(self.log_radius, knots, near @ values / near.sum(axis=1))

    def ring_scatter(self, misses: Values, width: float) -> Values:
        """The standard deviation at each radius, from absolute misses of which a few are outliers."""
        used = self.filled > 0
        weight, limit = used.astype(float), 6 * np.median(misses[used])
        rough = self.ring_average(np.minimum(misses, limit), weight, width)
        return math.sqrt(math.pi / 2) * self.ring_average(np.minimum(misses, 4 * rough), weight, width)

    def to_pixels(self, radial: Values) -> Image:
        """A function of radius, known at the cells, at every pixel."""
        order = np.argsort(self.log_radius)
        return np.asarray(np.interp(self.pixel_log_radius, self.log_radius[order], radial[order]))

    def neighbourhoods(self) -> NDArray[np.intp]:
        """[cell, 9]: each cell and those round it. Off the grid, the index is the number of cells."""
        count = math.prod(self.grid)
        padded = np.pad(np.arange(count).reshape(self.grid), 1, constant_values=count)
        return np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).reshape(count, 9)
