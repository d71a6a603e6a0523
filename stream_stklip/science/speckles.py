"""The statistics of each pixel's light curve, from which the calibrated image is made."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Speckles:
    """Images are [y, x] in counts per frame (or its powers), with NaN on unusable pixels.

    A steady source changes only `mean`, so `dataclasses.replace(speckles, mean=...)` adds one.
    """

    frames: int
    mean: Image
    variance: Image  # shot noise included
    lags: NDArray[np.int64]  # in frames, ascending from 1
    pairs: NDArray[np.int64]  # [lag], the pairs of valid frames
    autocovariance: Image  # [lag, y, x]; zero at a lag with no pairs

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {f.name: np.asarray(getattr(self, f.name)) for f in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Speckles":
        """The inverse of `to_arrays`. Raises KeyError if an array is missing."""
        values: dict[str, Any] = {f.name: np.asarray(arrays[f.name]) for f in fields(cls)}
        return cls(**values | {"frames": int(values["frames"].item())})

    def autocorrelation(self) -> NDArray[np.float64]:
        """The field's autocovariance at each of `lags`, as a fraction of that at the first."""
        curve = np.nansum(self.autocovariance, axis=(1, 2))
        return curve / curve[0] if curve[0] > 0 else np.zeros_like(curve)
