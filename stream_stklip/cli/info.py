"""Say what a recording or a result holds."""

import argparse
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from stream_stklip.books import COUNTERS
from stream_stklip.errors import StklipError
from stream_stklip.observation import Observation
from stream_stklip.sources.detect import KIND_NAMES, detect, open_recording

EXAMPLE = """
stream-stklip info table.h5
stream-stklip info result.h5 --json
stream-stklip info bins/ --beammap mec.bmap
"""
Facts = dict[str, Any]
# The rest of a result's attributes are in the JSON.
_HEADLINES = ["frames", "frames_valid", "bin_us", "lags", "modes", "rank", "baseline", "center_x", "center_y"]
_HEADLINES += ["resolution_px", "variance_removed", "calibration_status", "hot_pixels", "version"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="FILE", help="a result, or the parts of one recording")
    parser.add_argument(
        "--beammap", action="append", metavar="FILE", help="for data with no map of their own"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def _observation_facts(observation: Observation, start_us: int | None) -> Facts:
    ny, nx = observation.shape
    facts: Facts = {"nx": nx, "ny": ny, "good_pixels": int(observation.good.sum())}
    if observation.clock_zero_unix_s is not None and start_us is not None:
        with suppress(ValueError, OverflowError, OSError):
            start = datetime.fromtimestamp(observation.clock_zero_unix_s + start_us / 1e6, UTC)
            facts["start_utc"] = start.isoformat(timespec="milliseconds").removesuffix("+00:00")
    facts |= {"instrument": observation.instrument, "target": observation.target, **asdict(observation.sky)}
    facts["dither_px"] = observation.dither_px
    if observation.frame_us is None:
        facts |= {
            "dead_time_us": observation.dead_time_us,
            "wavelength_calibrated": observation.has_wavelengths,
        }
    else:
        facts["frame_us"] = observation.frame_us
    if truth := observation.truth:
        facts["simulated"] = {"center": truth.center, "resolution_px": truth.resolution_px}
        facts["companions"] = [asdict(companion) for companion in truth.companions]
    return {name: value for name, value in facts.items() if value not in (None, "")}


def _recording_facts(inputs: list[str], kind: str, beammap: list[str] | None) -> Facts:
    try:
        recording = open_recording(inputs, beammap=beammap)
    except StklipError as error:
        if beammap or "--beammap" not in str(error):
            raise
        files = [file for path in map(Path, inputs) for file in (path.iterdir() if path.is_dir() else [path])]
        size = sum(file.stat().st_size for file in files if file.is_file())
        facts = {"format": KIND_NAMES[kind].removeprefix("a "), "files": len(files), "bytes": size}
        return facts | {"note": "it has no pixel map; give --beammap FILE to see more"}
    with recording:
        start, stop = recording.span_us
        facts = recording.describe() | {"duration_s": (stop - start) / 1e6}
        if isinstance(photons := facts.get("photons"), int) and stop > start:
            facts["photons_per_s"] = round(photons * 1e6 / (stop - start))
        return facts | _observation_facts(recording.observation, start)


def _result_facts(path: str, everything: bool) -> Facts:
    from stream_stklip.sinks.results.result_file import open_result

    result = open_result(path)
    attrs = result.attrs
    facts: Facts = {"format": "result", "duration_s": len(result.light_curve) * result.bin_s}
    facts |= _observation_facts(result.observation, attrs.get("start_us"))
    facts["image_nx"], facts["image_ny"] = result.counts.shape[::-1]
    facts |= attrs if everything else {name: attrs[name] for name in _HEADLINES if name in attrs}
    facts |= {name: attrs[name] for name in attrs if attrs[name] and name.startswith("frames_")}
    facts |= {name: attrs[name] for name in COUNTERS if attrs.get(name)}
    facts["saved_frames"] = 0 if result.residuals is None else len(result.residuals)
    return facts | {"warnings": result.warnings}


def _sweep_facts(path: str) -> Facts:
    from stream_stklip.sinks.results.result_parts import plain
    from stream_stklip.sources.hdf5 import open_file, reading

    with reading(Path(path)), open_file(Path(path)) as file:
        facts = {name: plain(value) for name, value in file.attrs.items() if name != "settings"}
        facts |= {name: file[name][:].tolist() for name in ("lags", "modes")}
        facts["warnings"] = json.loads(facts["warnings"])
        best = file["best"][:] if "best" in file else ()
        facts["best"] = [
            {name: row[name].item() for name in ("separation_lod", "lags", "modes")} for row in best
        ]
    return facts


def _for_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _for_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{name} {_shown(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_shown, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.7g}"
    # A file's text must not drive the terminal.
    return "".join(c if c.isprintable() else " " for c in str(value))


def run(arguments: argparse.Namespace) -> None:
    inputs = arguments.inputs
    kind = detect(inputs[0])
    if kind == "result" and len(inputs) == 1:
        facts = _result_facts(inputs[0], arguments.json)
    elif kind == "sweep" and len(inputs) == 1:
        facts = _sweep_facts(inputs[0])
    elif kind == "checkpoint" and len(inputs) == 1:
        facts = {"format": "checkpoint", "note": "repeat the command that wrote it, with --resume"}
    else:
        facts = _recording_facts(inputs, kind, arguments.beammap)
    if arguments.json:
        print(json.dumps(_for_json(facts), default=str))
        return
    width = max(map(len, facts))
    for name, value in facts.items():
        one_a_line = isinstance(value, list) and not all(isinstance(item, int) for item in value)
        for i, item in enumerate(value if one_a_line else [value]):
            print(f"{'' if i else name:<{width}}  {_shown(item)}")
