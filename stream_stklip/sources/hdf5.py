"""Opening other people's HDF5 files, with one-line errors."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream_stklip.errors import StklipError
from stream_stklip.limits import MAX_DECOMPRESSED_BYTES, format_bytes

_MAX_CHUNK_BYTES = 16 * MAX_DECOMPRESSED_BYTES  # cubes are often stored as a few large chunks


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever h5py makes of a damaged file into one line."""
    try:
        yield
    except StklipError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
        reason = " ".join(str(error).split())[:200]
        if "truncated file" in reason:
            raise StklipError(f"{path} is truncated; copy it again") from error
        if "unable to lock" in reason or "already open for write" in reason:
            raise StklipError(f"{path} is open for writing in another program") from error
        raise StklipError(f"{path} is damaged: {reason}") from error


def open_file(path: Path) -> h5py.File:
    with reading(path):
        return h5py.File(path, "r")


def _is_sound(dtype: np.dtype) -> bool:
    """A damaged column can come out wider than its place in the row, and h5py then overruns its buffer."""
    end = 0
    for kind, offset, *_ in sorted((dtype.base.fields or {}).values(), key=lambda field: field[1]):
        if offset < end or not _is_sound(kind):
            return False
        end = offset + kind.itemsize
    return end <= dtype.base.itemsize


def find_dataset(file: h5py.File, *names: str) -> h5py.Dataset | None:
    """The first of the datasets that exists. Links to other files are not followed."""
    for name in names:
        node = file
        for part in name.split("/"):
            link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
            node = node[part] if isinstance(link, h5py.HardLink | h5py.SoftLink) else None
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            if node.external or node.is_virtual or node.file != file:
                raise StklipError(
                    f"{file.filename}: /{name} keeps its data in other files, which is not read"
                )
            if not _is_sound(node.dtype):
                raise StklipError(f"{file.filename} is damaged: the columns of /{name} overlap")
            return node
    return None


def prepare(dataset: h5py.Dataset, max_chunk_bytes: int = _MAX_CHUNK_BYTES) -> h5py.Dataset:
    """Load the compression filters, and refuse a dataset that would exhaust memory or was never written."""
    name = f"{dataset.file.filename}: {dataset.name}"
    if dataset.chunks:
        import hdf5plugin  # noqa: F401

        chunk_bytes = math.prod(dataset.chunks) * dataset.dtype.itemsize
        if chunk_bytes > max_chunk_bytes:
            limit = format_bytes(max_chunk_bytes)
            raise StklipError(f"{name} has chunks of {format_bytes(chunk_bytes)}; the limit is {limit}")
    if math.prod(dataset.shape) and dataset.id.get_space_status() == h5py.h5d.SPACE_STATUS_NOT_ALLOCATED:
        raise StklipError(f"{name} was never written")
    return dataset


def read_small(dataset: h5py.Dataset) -> Any:
    """The whole of a dataset that ought to be small."""
    size = math.prod(dataset.shape) * dataset.dtype.itemsize
    if size > MAX_DECOMPRESSED_BYTES:
        raise StklipError(
            f"{dataset.file.filename}: {dataset.name} holds {format_bytes(size)}; "
            f"the limit is {format_bytes(MAX_DECOMPRESSED_BYTES)}"
        )
    return (prepare(dataset) if dataset.chunks else dataset)[()]


def plain(value: Any) -> Any:
    """An attribute as a Python number, bytes, text or list."""
    if isinstance(value, h5py.Empty):
        return ""
    if isinstance(value, np.ndarray | np.generic):
        return value.item() if value.size == 1 else value.tolist()
    return value


def read_attributes(node: h5py.HLObject) -> dict[str, Any]:
    """Every attribute of a type that h5py can read."""
    found = {}
    for name in node.attrs:
        try:
            if _is_sound(node.attrs.get_id(name).dtype):
                found[name] = plain(node.attrs[name])
        except (OSError, TypeError):
            continue
    return found
