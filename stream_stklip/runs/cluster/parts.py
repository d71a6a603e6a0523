"""Residual frames on their way from workers to the result, through shared storage instead of the network."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from stream_stklip.errors import StklipError
from stream_stklip.result import Residuals
from stream_stklip.stages.projector import ResidualSink


@contextmanager
def writing_part(path: Path) -> Iterator[ResidualSink]:
    """A part appears whole, so a shard that is run twice, or killed half-way, does no harm."""
    scratch = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    try:
        with scratch.open("wb") as file:

            def write(residuals: Residuals) -> None:
                np.save(file, residuals.frame_index)
                np.save(file, residuals.images)

            yield write
        os.replace(scratch, path)
    except OSError as error:
        raise StklipError(
            f"a worker cannot write residual frames in {path.parent.parent}: {error.strerror or error}; "
            "the output must be on storage that the workers share"
        ) from None
    finally:
        scratch.unlink(missing_ok=True)


def hand_over_part(path: Path, sink: ResidualSink) -> None:
    with path.open("rb") as file:
        while file.peek(1):
            sink(Residuals(np.load(file), np.load(file)))
    path.unlink()
