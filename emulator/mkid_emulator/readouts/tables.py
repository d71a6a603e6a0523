"""A recording as a photon table, in each layout that observers have."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from stream_stklip.errors import unknown_name
from stream_stklip.sinks.atomic import atomic_path, check_writable
from stream_stklip.sinks.new_hdf5 import append_rows, new_hdf5
from stream_stklip.sinks.tables.table_layout import ROW, TABLE, res_ids, write_header, write_keys
from stream_stklip.sinks.tables.table_writer import (
    Progress,
    TableRows,
    new_table,
    write_table,
)
from stream_stklip.sources.base import Recording
from stream_stklip.sources.table.pixels import USUAL_FLAGS

LAYOUTS = {
    "pipeline": "MKIDPipeline's, by resonator and then time, with the truth",
    "timesorted": "the same layout, sorted by time",
    "old": "MKIDPipeline's before May 2021, and MEDIS's",
    "mixed": "the old columns and header under today's names, as in May 2021",
    "gen3": "the Gen3 TableWriter's, in order of arrival",
}
_OLD_ROW = np.dtype(
    [("ResID", "<u4"), ("Time", "<u4"), ("Wavelength", "<f4"), ("SpecWeight", "<f4"), ("NoiseWeight", "<f4")]
)
# Not the usual order, as was true of the old files: a reader must go by the names.
_OLD_FLAGS = tuple(sorted((*USUAL_FLAGS, "pixcal.unstable"), reverse=True))


def _in_old_columns(rows: NDArray[np.void]) -> NDArray[np.void]:
    old = np.ones(len(rows), _OLD_ROW)
    for old_name, name in zip(_OLD_ROW.names or (), ROW.names or (), strict=False):
        old[old_name] = rows[name]
    return old


def _write_old_header(file: h5py.File, recording: Recording, times: dict[str, int], mixed: bool) -> None:
    observation, sky = recording.observation, recording.observation.sky
    known = {"platescale": sky.plate_scale_mas, "device_orientation": sky.device_angle_deg}
    metadata = "flags:\n" + "".join(f"- {name}\n" for name in _OLD_FLAGS) + "obs_metadata:\n- !configdict\n"
    metadata += "".join(f"  {name}: {value}\n" for name, value in known.items() if value is not None)
    columns = [("target", "S255"), ("startTime", "<i4"), ("expTime", "<i4"), ("isWvlCalibrated", "u1")]
    row = (
        observation.target.encode(),
        times["UNIXSTR"],
        times["EXPTIME"],
        observation.has_wavelengths,
        metadata,
    )
    file["header/header"] = np.array([row], [*columns, ("metadata", "S8192")])
    names = ("beammap/map", "beammap/flag") if mixed else ("BeamMap/Map", "BeamMap/Flag")
    file[names[0]] = res_ids(observation.shape).T.astype("<i8")
    harmless, dead = (1 << _OLD_FLAGS.index(name) for name in ("wavecal.linear", "pixcal.dead"))
    file[names[1]] = np.where(observation.good.T, harmless, dead).astype("<i8")


def _write_beammap(recording: Recording, path: Path, overwrite: bool) -> None:
    good = recording.observation.good
    y, x = np.indices(good.shape)
    with atomic_path(path, overwrite) as scratch:
        np.savetxt(
            scratch, np.stack([res_ids(recording.observation.shape), ~good, x, y], -1).reshape(-1, 4), "%d"
        )


def _rows(source: TableRows, layout: str, folder: Path) -> Iterator[NDArray[np.void]]:
    if layout in ("old", "mixed"):
        yield from map(_in_old_columns, source.by_resonator(folder))
        return
    for rows, _ in source.as_read():
        yield rows[np.lexsort((rows["resID"], rows["time"]))] if layout == "timesorted" else rows


def write_layout(
    recording: Recording,
    path: str | Path,
    layout: str = "pipeline",
    *,
    beammap_path: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> int:
    """Write the table and return the number of photons. Only the pipeline layout keeps the truth and gaps.

    With `beammap_path`, the beammap is also written as text, and a Gen3 table then holds none of its own.
    """
    if layout not in LAYOUTS:
        raise unknown_name("table layout", layout, LAYOUTS)
    if beammap_path is not None:
        check_writable(beammap_path, overwrite)
    if layout == "pipeline":
        photons = write_table(recording, path, overwrite, progress=progress)
    else:
        source = TableRows(recording, progress)
        with new_hdf5(path, overwrite) as file:
            if layout in ("old", "mixed"):
                table = new_table(file, TABLE if layout == "mixed" else "Photons/PhotonTable", _OLD_ROW)
                _write_old_header(file, recording, source.times, layout == "mixed")
            else:
                table = new_table(file, chunk_rows=512, level=5) if layout == "gen3" else new_table(file)
                if layout == "gen3" and beammap_path is not None:
                    write_keys(table, source.times | {"dead_time": 0})
                else:
                    write_header(file, recording.observation, source.times)
            for rows in _rows(source, layout, Path(path).parent):
                append_rows(table, rows)
            photons = len(table)
    if beammap_path is not None:
        _write_beammap(recording, Path(beammap_path), overwrite)
    return photons
