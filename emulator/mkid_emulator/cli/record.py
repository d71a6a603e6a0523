"""Simulate a scene into an MKIDPipeline photon table, or another instrument's format.

The table also carries the truth: the companions and the unocculted PSF.
"""

import argparse
import json
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from mkid_emulator.cli.scene_options import add_scene_arguments, make_emulator
from mkid_emulator.emulator import Emulator
from mkid_emulator.readouts.cubes import KINDS, binned_frames, write_cube
from mkid_emulator.readouts.tables import LAYOUTS, write_layout
from stream_stklip.batches import Batch
from stream_stklip.errors import StklipError, unknown_name
from stream_stklip.sinks.atomic import check_writable
from stream_stklip.sources.base import Recording
from stream_stklip.units import parse_duration_us

EXAMPLE = """
mkid-emulator record --scene mec --duration 10s -o table.h5
mkid-emulator record --scene paper --noiseless -o frames.fits
mkid-emulator record --format gen2 --beammap night.bmap -o night
"""

_TABLES = {"table" if layout == "pipeline" else f"table-{layout}": layout for layout in LAYOUTS}
_FORMATS = (*_TABLES, *KINDS)
_BY_SUFFIX = {".fits": "fits", ".fit": "fits", ".npy": "npy"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", required=True, type=Path, help="a file; for gen2 and gen3, a folder"
    )
    add_scene_arguments(parser, "the scene's")
    parser.add_argument(
        "--format", help=f"{', '.join(_FORMATS)} (default: fits or npy by the suffix, or else table)"
    )
    parser.add_argument("--beammap", metavar="FILE", type=Path, help="also write the beammap, as text")
    parser.add_argument("--bin", metavar="DURATION", help="a cube's frame time (default: the scene's step)")
    parser.add_argument("--noiseless", action="store_true", help="a cube of the light, before the detector")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


class _Watched(Recording):
    """The emulator, moving a progress bar as it is read."""

    def __init__(self, emulator: Emulator, bar: tqdm) -> None:
        self.emulator, self._bar = emulator, bar
        self.observation, self.span_us = emulator.observation, emulator.span_us

    def read(self, start_us: int | None = None, stop_us: int | None = None) -> Iterator[Batch]:
        for batch in self.emulator.read(start_us, stop_us):
            self._bar.update(batch.watermark_us - self._bar.n)
            yield batch

    def intensities(self) -> Iterable[Any]:
        for cube in self.emulator.intensities():
            self._bar.update(len(cube) * self.emulator.scene.step_us)
            yield cube


def _checked_format(arguments: argparse.Namespace) -> str:
    kind = arguments.format or _BY_SUFFIX.get(arguments.output.suffix.lower(), "table")
    if kind not in _FORMATS:
        raise unknown_name("format", kind, _FORMATS)
    if kind not in KINDS and (arguments.noiseless or arguments.bin):
        raise StklipError(f"--noiseless and --bin are for cubes of frames: {', '.join(KINDS)}")
    if arguments.noiseless and arguments.bin:
        raise StklipError("noiseless frames are the scene's steps; use --set step_us=N in place of --bin")
    if kind in KINDS and arguments.beammap:
        raise StklipError("a cube of frames has no beammap")
    if arguments.beammap and arguments.beammap.resolve() == arguments.output.resolve():
        raise StklipError("--beammap and --output name the same file")
    check_writable(arguments.output, arguments.overwrite)
    return str(kind)


def _write(source: _Watched, kind: str, arguments: argparse.Namespace) -> dict[str, Any]:
    path, overwrite = arguments.output, arguments.overwrite
    if kind in _TABLES:
        photons = write_layout(
            source, path, _TABLES[kind], beammap_path=arguments.beammap, overwrite=overwrite
        )
        return {"photons": photons}
    frame_us = parse_duration_us(arguments.bin, "--bin") if arguments.bin else source.emulator.scene.step_us
    if not frame_us:
        raise StklipError("--bin must be more than zero")
    pieces = source.intensities() if arguments.noiseless else binned_frames(source, frame_us)
    return {
        "frames": write_cube(pieces, path, kind, frame_us=frame_us, overwrite=overwrite),
        "frame_us": frame_us,
    }


def run(arguments: argparse.Namespace) -> None:
    kind = _checked_format(arguments)
    emulator = make_emulator(arguments, ...)
    began_s = time.monotonic()
    look = "simulating {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(
        total=emulator.span_us[1], bar_format=look, leave=False, disable=not sys.stderr.isatty()
    ) as bar:
        written = _write(_Watched(emulator, bar), kind, arguments)
    elapsed_s = time.monotonic() - began_s
    if arguments.json:
        facts = {"output": str(arguments.output), **emulator.describe(), "format": kind, **written}
        print(json.dumps({**facts, "duration_s": emulator.duration_s, "elapsed_s": elapsed_s}))
    else:
        unit = "photons" if "photons" in written else "frames"
        print(
            f"wrote {arguments.output}: {written[unit]:,} {unit}, "
            f"{emulator.duration_s:g} s of scene {emulator.scene.name}, in {elapsed_s:.1f} s"
        )
