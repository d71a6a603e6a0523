"""Predict the starlight in each pixel from its flicker, by a rule learnt from the rest of the image.

The rule is linear in the measures, with coefficients that vary smoothly with radius and with angle.
Each cell is predicted by a fit that has seen neither it nor the cells round it. So a planet cannot explain
itself away, and the scatter that is left is the true error, not one shrunk by fitting.
"""

import numpy as np
from numpy.typing import NDArray

from stream_stklip.science.calibrating.cells import Cells, Values
from stream_stklip.science.calibrating.speckles import Image

Matrix = NDArray[np.float64]

_ROUNDS = 3
# A cell that misses the fit by this many standard deviations has half its weight.
_OUTLIER = 2.0
# Prior standard deviations of the coefficients, in units of the spread of the mean.
_OVERALL, _RADIAL, _ANGULAR = 12.0, 6.0, 0.5


def fit_starlight(mean: Image, measures: Image, cells: Cells) -> Image:
    """The part of `mean` [y, x] that `measures` [measure, y, x] predict. All are in units of the halo."""
    used = cells.filled > 0
    target = cells.mean(mean)
    level = np.median(target[used])
    target -= level
    spread = np.mean(np.minimum(abs(target[used]), 10 * np.median(abs(target[used])))) + 1e-12
    measures, values, usual = _standardised(measures, cells)

    # The first terms are the halo's own shape. Each measure then has a set of terms for its coefficient.
    bumps, wide, ones = cells.bumps(0.7), cells.bumps(1.0), np.ones((len(target), 1))
    waves = [_ANGULAR * _waves(bumps, cells, order) for order in (2, 4)]
    halo_terms = spread * np.hstack([_OVERALL * ones, _OVERALL * cells.bumps(0.5), *waves])
    terms = spread * np.hstack([_OVERALL * ones, _RADIAL * bumps, _ANGULAR * _waves(wide, cells, 2)])
    design = np.hstack([halo_terms, *(terms * value[:, None] for value in values)])

    depth = np.sqrt(cells.filled)
    weight = depth * usual * 4 / spread / np.maximum(abs(target) / (5 * spread), 1) ** 2
    fit = _Ridge(design * weight[:, None], target * weight)
    for _ in range(_ROUNDS - 1):
        miss = abs(target - design @ fit.coefficients) / np.maximum(1 - fit.leverage(), 0.05) * depth
        noise = cells.ring_scatter(miss, 0.25) + 1e-6 * spread
        weight = depth / noise / np.sqrt(1 + (miss / noise / _OUTLIER) ** 4)
        fit = _Ridge(design * weight[:, None], target * weight)

    for_halo, for_measures = np.split(fit.without(cells.neighbourhoods()), [halo_terms.shape[1]], axis=1)
    offset = level + np.einsum("ct,ct->c", for_halo, halo_terms)
    slopes = np.einsum("cmt,ct->mc", for_measures.reshape(len(target), len(values), -1), terms)
    return offset[cells.of_pixel] + np.einsum("myx,myx->yx", slopes[:, cells.of_pixel], measures)


def _waves(bumps: Matrix, cells: Cells, order: int) -> Matrix:
    return np.hstack([bumps * wave(order * cells.angle)[:, None] for wave in (np.cos, np.sin)])


def _standardised(measures: Image, cells: Cells) -> tuple[Image, Matrix, Values]:
    """Uncorrelated mixtures of the measures, by pixel and by cell, and a weight that is low on freak cells.

    The measures are nearly alike, and much of the information is in their small differences. These are scaled
    up only half way to equality, since on a faint star they are noise.
    """
    used = cells.filled > 0
    values = np.array([cells.mean(measure) for measure in measures])
    middle = np.median(values[:, used], axis=1)
    values -= middle[:, None]
    size = np.linalg.norm(values, axis=0)
    usual = 1 / np.maximum(size / (4 * np.median(size[used]) + 1e-30), 1)
    variances, axes = np.linalg.eigh((values * cells.filled * usual**2) @ values.T / cells.filled.sum())
    variances = np.maximum(variances, 1e-10 * variances[-1] + 1e-60)
    mixing = (axes / (variances * variances[-1]) ** 0.25).T
    return np.tensordot(mixing, measures - middle[:, None, None], 1), mixing @ values, usual


class _Ridge:
    """Least squares on rows of unit noise, with a unit prior on each coefficient."""

    def __init__(self, rows: Matrix, target: Values) -> None:
        self._rows, self._target = rows, target
        self._influence = rows @ np.linalg.inv(rows.T @ rows + np.eye(rows.shape[1]))
        self.coefficients = target @ self._influence

    def leverage(self) -> Values:
        return np.einsum("ct,ct->c", self._influence, self._rows)

    def without(self, groups: NDArray[np.intp]) -> Matrix:
        """The coefficients with each group of rows left out (Woodbury). One past the end is no row."""
        misses = (self._target - self._rows @ self.coefficients)[:, None]
        padded = [np.pad(a, ((0, 1), (0, 0))) for a in (self._influence, self._rows, misses)]
        shifts = []
        for some in np.array_split(groups, len(groups) // 64 + 1):  # few enough to stay in cache
            influence, rows, missed = (a[some] for a in padded)
            unexplained = (1 + 1e-9) * np.eye(groups.shape[1]) - influence @ rows.swapaxes(1, 2)
            shifts.append((np.linalg.solve(unexplained, missed).swapaxes(1, 2) @ influence)[:, 0])
        return self.coefficients - np.concatenate(shifts)
