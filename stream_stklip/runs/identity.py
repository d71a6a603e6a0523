"""What makes two replays the same, told quickly, without opening the recording."""

import hashlib
import os
from pathlib import Path

from stream_stklip.errors import StklipError
from stream_stklip.runs.checkpoints import deciding_options, digest
from stream_stklip.runs.options import ReplayOptions
from stream_stklip.settings import Settings

_END_BYTES = 1 << 20  # headers, flags and indexes lie near the ends
_SAMPLES, _SAMPLE_BYTES = 16, 1 << 16


def data_files(path: Path) -> list[Path]:
    """The file itself, or the raw data in a folder."""
    if not path.is_dir():
        return [path]
    return sorted(file for file in path.iterdir() if file.suffix in (".bin", ".payload"))


def _sampled(path: Path) -> str:
    size, hashed = path.stat().st_size, hashlib.sha256()
    pieces = [(0, _END_BYTES), (max(size - _END_BYTES, 0), _END_BYTES)]
    pieces += [(size * number // _SAMPLES, _SAMPLE_BYTES) for number in range(1, _SAMPLES)]
    with path.open("rb") as file:
        for offset, count in pieces:
            hashed.update(os.pread(file.fileno(), count, offset))
    return hashed.hexdigest()


def fingerprint(name: str) -> str:
    """Sizes and a sample of the bytes, so that moving or copying data does not change it."""
    try:
        files = data_files(Path(name))
        ends = dict.fromkeys(files[:1] + files[-1:])
        return digest([file.stat().st_size for file in files], [_sampled(file) for file in ends])
    except OSError as error:
        raise StklipError(f"cannot read {error.filename or name}: {error.strerror}") from None


def inputs_id(paths: tuple[str, ...], options: ReplayOptions) -> str:
    others = (*options.beammap, *filter(None, [options.reference]))
    return digest(sorted(map(fingerprint, paths)), list(map(fingerprint, others)), options.duration_us)


def run_id(inputs: str, settings: Settings, options: ReplayOptions) -> str:
    return digest(inputs, deciding_options(settings, options))
