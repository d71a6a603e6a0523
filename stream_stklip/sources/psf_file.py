"""An image of the unocculted star, as observers save it."""

import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stream_stklip.errors import StklipError
from stream_stklip.limits import check_array_shape


def read_psf(path: str | Path) -> NDArray[np.float64]:
    """Read a FITS or `.npy` image, fill its bad pixels, and put its peak on the middle of odd sides."""
    try:
        with warnings.catch_warnings(action="ignore"):
            image = _first_image(Path(path))
    except StklipError:
        raise
    except (OSError, ValueError, TypeError, EOFError, KeyError) as error:
        reason = getattr(error, "strerror", None) or "it is not a whole FITS or .npy image"
        raise StklipError(f"cannot read the PSF {path}: {reason}") from error
    good = np.isfinite(image)
    if not image[good].sum() > 0:
        raise StklipError(f"the PSF {path} holds no light")
    return _centred(_filled(image, good))


def _first_image(path: Path) -> NDArray[np.float64]:
    def check(shape: tuple[int, ...]) -> None:
        sides = [side for side in shape if side != 1]
        if len(sides) != 2:
            raise StklipError(f"the PSF {path} has shape {shape}; it must be one image")
        check_array_shape(sides[0], sides[1], f"the PSF {path}")

    with path.open("rb") as file:
        is_npy = file.read(6) == b"\x93NUMPY"
    if is_npy:
        array = np.load(path, mmap_mode="r")
        check(array.shape)
        return np.squeeze(array).astype(float, casting="same_kind")
    from astropy.io import fits

    with fits.open(path) as extensions:
        for extension in extensions:
            if extension.is_image and extension.shape:
                check(extension.shape)
                return np.squeeze(extension.data).astype(float)
    raise StklipError(f"the PSF {path} holds no image")


def _filled(image: NDArray[np.float64], good: NDArray[np.bool_]) -> NDArray[np.float64]:
    from scipy.ndimage import gaussian_filter

    light, weight = (gaussian_filter(layer, 0.6) for layer in (np.where(good, image, 0), good * 1.0))
    return np.where(good, image, light / np.maximum(weight, 1e-9))


def _centred(image: NDArray[np.float64]) -> NDArray[np.float64]:
    from scipy.ndimage import center_of_mass, label, shift, uniform_filter

    peak = np.unravel_index(np.argmax(image * uniform_filter(image, 3, mode="constant").clip(0)), image.shape)
    above = np.maximum(image - 0.2 * image[peak], 0)
    islands = label(above > 0)[0]
    middle = np.array(center_of_mass(above * (islands == islands[peak])))
    half = np.ceil(np.maximum(middle, np.array(image.shape) - 1 - middle)).astype(int)
    padded = np.pad(image, [(0, n) for n in 2 * half + 1 - image.shape])
    return np.maximum(shift(padded, half - middle), 0)
