"""Frames from other cameras and simulations: FITS, `.npy` and HDF5 cubes, and MEDIS fields."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stklip.batches import Frames
from stream_stklip.errors import StklipError
from stream_stklip.limits import MAX_FRAMES, check_array_shape
from stream_stklip.observation import Observation
from stream_stklip.sky import Sky
from stream_stklip.sources.base import Recording

DEFAULT_FRAME_US = 1000
# Keys that give the time from one frame to the next, in seconds, best first.
_FRAME_TIME_KEYS = (
    "FRAMETIM",
    "FRAME_TIME",
    "FRAME_TIME_S",
    "SAMPLE_TIME",
    "KCT",
    "DIT",
    "EXPTIME",
    "EXPOSURE",
)
_PIECE_BYTES = 16 << 20
_SLAB_BYTES = 256 << 20
_PIECE_US = 250_000
_PROBES = 16


@dataclass(eq=False)
class _Cube:
    """One open file."""

    kind: str
    shape: tuple[int, ...]  # frames, y, x
    read: Callable[[int, int], NDArray[Any]]
    close: Callable[[], None] = lambda: None
    keys: Mapping[str, Any] = field(default_factory=dict)


def _check_numbers(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if len(shape) != 3 or dtype.kind not in "iufb":
        raise StklipError(f"{path} holds {dtype} of shape {shape}, not a cube of real numbers [frame, y, x]")


def _mapped(
    path: Path, dtype: np.dtype, offset: int, shape: tuple[int, ...], order: Any = "C"
) -> Callable[..., Any]:
    if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise StklipError(f"{path} is truncated; copy it again")
    # Mapped anew for each piece, so that the pages read do not add up.
    return lambda start, stop: np.memmap(path, dtype, "r", offset, shape, order)[start:stop]


def npy_header(path: Path) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """The shape, whether it is in Fortran order, the type, and where the data start."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            first = np.lib.format.read_magic(file) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
            return *read(file), file.tell()
        except Exception as error:  # NumPy lets its tokenizer's and parser's errors through
            raise StklipError(f"{path} is truncated or damaged: its .npy header cannot be read") from error


def _open_npy(path: Path) -> _Cube:
    shape, fortran, dtype, offset = npy_header(path)
    _check_numbers(path, shape, dtype)
    return _Cube(".npy cube", shape, _mapped(path, dtype, offset, shape, "F" if fortran else "C"))


def _fits_cube(path: Path, hdus: Any) -> _Cube:
    from astropy.io import fits

    images = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)
    found = (h for h in hdus if isinstance(h, images) and len(h.shape) >= 3 and math.prod(h.shape[:-3]) == 1)
    hdu = next(found, None)
    if hdu is None:
        raise StklipError(f"{path} holds no cube [frame, y, x]")
    shape, front = hdu.shape[-3:], (0,) * (len(hdu.shape) - 3)
    keys = {}
    for header in (hdus[0].header, hdu.header):
        for card in header.cards:
            try:
                keys[card.keyword.upper()] = card.value
            except fits.VerifyError:
                continue
    if keys.get("CUNIT3") in ("s", "ms") and isinstance(keys.get("CDELT3"), int | float):
        keys.setdefault("FRAMETIM", keys["CDELT3"] * (1 if keys["CUNIT3"] == "s" else 1e-3))
    if not isinstance(hdu, fits.CompImageHDU):
        _mapped(path, np.dtype(f"V{abs(keys['BITPIX']) // 8}"), hdu.fileinfo()["datLoc"], shape)
    return _Cube(
        "FITS cube", shape, lambda start, stop: hdu.section[(*front, slice(start, stop))], hdus.close, keys
    )


def _open_fits(path: Path) -> _Cube:
    from astropy.io import fits

    stream = path.open("rb")
    try:
        with warnings.catch_warnings(action="ignore"):
            return _fits_cube(path, fits.open(stream, memmap=False))
    except Exception as error:  # astropy raises a wide choice for a damaged header
        stream.close()
        if isinstance(error, StklipError):
            raise
        raise StklipError(f"{path} is truncated or damaged: {' '.join(str(error).split())[:200]}") from error


def _medis_frames(fields: Any, start: int, stop: int) -> NDArray[np.float32]:
    """[time, plane, wavelength, source, y, x]. The last plane is the focal one; sources add in intensity."""
    images = np.zeros((stop - start, *fields.shape[-2:]), np.float32)
    for source in range(fields.shape[3]):
        amplitude = fields[start:stop, fields.shape[1] - 1, 0, source]
        images += amplitude.real**2 + amplitude.imag**2
    return images


def _by_whole_chunks(
    data: Any, read: Callable[[int, int], NDArray[Any]]
) -> Callable[[int, int], NDArray[Any]]:
    """Decompress a chunk that spans many frames once, and not again for every piece."""
    depth = min((data.chunks or (1,))[0], _SLAB_BYTES // max(8 * math.prod(data.shape[-2:]), 1))
    if depth < 2:
        return read
    slab = lru_cache(1)(lambda start: read(start, min(start + depth, len(data))))

    def from_slabs(start: int, stop: int) -> NDArray[Any]:
        firsts = range(start - start % depth, stop, depth)
        return np.concatenate([slab(first)[max(start - first, 0) : stop - first].copy() for first in firsts])

    return from_slabs


def _hdf5_cube(path: Path, file: Any) -> _Cube:
    from stream_stklip.sources.hdf5 import find_dataset, prepare, read_attributes

    names: list[str] = []
    file.visit(names.append)
    datasets = [
        data for name in names if isinstance(name, str) and (data := find_dataset(file, name)) is not None
    ]
    cubes = [data for data in datasets if data.ndim == 3 or (data.ndim == 6 and data.dtype.kind == "c")]
    cubes = [data for data in cubes if data.name in ("/data", "/frames", "/cube")][:1] or cubes
    if not cubes:
        raise StklipError(f"{path} is an HDF5 file with neither a photon table nor a cube [frame, y, x]")
    if len(cubes) > 1:
        listed = ", ".join(data.name for data in cubes[:4])
        raise StklipError(f"{path} holds several cubes ({listed}); name the one to read /data")
    data = prepare(cubes[0])
    keys = {
        str(name).upper(): value for node in (file, data) for name, value in read_attributes(node).items()
    }
    if data.ndim == 3:
        _check_numbers(path, data.shape, data.dtype)
        return _Cube(
            "HDF5 cube",
            data.shape,
            _by_whole_chunks(data, lambda start, stop: data[start:stop]),
            file.close,
            keys,
        )
    if not all(data.shape[1:4]) or data.shape[3] > 1000:
        raise StklipError(f"{path}: MEDIS fields of shape {data.shape} cannot be read")
    shape = data.shape[0], *data.shape[-2:]
    return _Cube(
        "MEDIS fields", shape, _by_whole_chunks(data, partial(_medis_frames, data)), file.close, keys
    )


def _open_hdf5(path: Path) -> _Cube:
    from stream_stklip.sources.hdf5 import open_file, reading

    file = open_file(path)
    try:
        with reading(path):
            return _hdf5_cube(path, file)
    except BaseException:
        file.close()
        raise


def _positive(keys: Mapping[str, Any], *names: str) -> float | None:
    values = (keys[name] for name in names if name in keys)
    return next((v for v in values if type(v) in (int, float) and 1e-6 <= v < 1e6), None)


def _text(keys: Mapping[str, Any], name: str) -> str:
    value = keys.get(name)
    return (
        value.decode(errors="replace")
        if isinstance(value, bytes)
        else value
        if isinstance(value, str)
        else ""
    )


class CubeRecording(Recording):
    """Cubes end to end, in the order given. Each plane is one frame. One file is open at a time."""

    def __init__(self, files: Sequence[tuple[Path, str]], frame_us: int | None = None) -> None:
        """`files` are paths with their containers: "fits", "npy" or "hdf5"."""
        self._files = list(files)
        self._current: tuple[int, _Cube] | None = None
        try:
            self._starts = self._count_frames()
            first = self._cube(0)
            self._kind, self._shape, keys = first.kind, first.shape[1:], first.keys
            stated_s = _positive(keys, *_FRAME_TIME_KEYS)
            self._frame_us = frame_us or (round(stated_s * 1e6) if stated_s else DEFAULT_FRAME_US)
            self._timed_by = "the caller" if frame_us else "the header" if stated_s else "default"
            self.observation = Observation(
                good=self._ever_finite(),
                origin_us=0,
                frame_us=self._frame_us,
                instrument=_text(keys, "INSTRUME"),
                target=_text(keys, "OBJECT"),
                sky=Sky(telescope=_text(keys, "TELESCOP")),
            )
        except BaseException:
            self.close()
            raise
        self.span_us = 0, self._starts[-1] * self._frame_us

    def _cube(self, index: int) -> _Cube:
        if self._current is None or self._current[0] != index:
            self.close()
            path, container = self._files[index]
            self._current = index, {"fits": _open_fits, "npy": _open_npy, "hdf5": _open_hdf5}[container](path)
        return self._current[1]

    def _count_frames(self) -> list[int]:
        starts, size = [0], self._cube(0).shape[1:]
        for index, (path, _) in enumerate(self._files):
            frames, ny, nx = self._cube(index).shape
            check_array_shape(ny, nx, f"each frame of {path}")
            if (ny, nx) != size:
                raise StklipError(
                    f"{path} is {nx} x {ny} pixels and {self._files[0][0]} is {size[1]} x {size[0]}"
                )
            if not 0 < frames <= MAX_FRAMES:
                raise StklipError(f"{path} holds {frames} frames; the limits are 1 to {MAX_FRAMES}")
            starts.append(starts[-1] + frames)
        return starts

    def _frames(self, start: int, stop: int) -> NDArray[np.float32]:
        """Frames from `start`, up to `stop` or the end of that file."""
        index = int(np.searchsorted(self._starts, start, "right")) - 1
        first, past = self._starts[index : index + 2]
        cube = self._cube(index)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return np.array(cube.read(start - first, min(stop, past) - first), np.float32, order="C")
        except Exception as error:  # each library, and each of its codecs, has its own
            raise StklipError(
                f"{self._files[index][0]} is damaged: {' '.join(str(error).split())[:200]}"
            ) from error

    def _ever_finite(self) -> NDArray[np.bool_]:
        """Bad pixels are stored as NaN throughout, so a few frames across the cube show them."""
        good = np.zeros(self._shape, bool)
        for frame in np.unique(np.linspace(0, self._starts[-1] - 1, _PROBES).astype(int)).tolist():
            good |= np.isfinite(self._frames(frame, frame + 1)[0])
            if good.all():
                break
        if not good.any():
            raise StklipError(f"{self._files[0][0]} holds no finite values")
        return good

    def read(self, start_us: int | None = None, stop_us: int | None = None) -> Iterator[Frames]:
        """A frame belongs to the read in which it starts."""
        step = self._frame_us
        end_us = self.span_us[1] if stop_us is None else min(stop_us, self.span_us[1])
        frame, end = -(-max(start_us or 0, 0) // step), -(-end_us // step)
        piece = max(min(_PIECE_BYTES // (4 * math.prod(self._shape)), _PIECE_US // step), 1)
        while frame < end:
            images = self._frames(frame, min(frame + piece, end))
            yield Frames(images, frame * step, min((frame + len(images)) * step, end_us))
            frame += len(images)

    def describe(self) -> dict[str, object]:
        return {"format": self._kind, "frames": self._starts[-1], "frame_time_from": self._timed_by}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_current": None}

    def close(self) -> None:
        if self._current is not None:
            self._current[1].close()
        self._current = None
