import h5py
import numpy as np
import pytest
from astropy.io import fits
from support.recordings_in_memory import PhotonList
from support.tables import NX, NY, OBSERVATION, START_S, gathered, random_photons, read_checked

from mkid_emulator.readouts.cubes import KINDS, binned_frames, write_cube
from mkid_emulator.readouts.tables import LAYOUTS, write_layout
from stream_stklip.sources.detect import open_recording

SOURCE = PhotonList(OBSERVATION, random_photons())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_read_back(tmp_path, layout):
    assert write_layout(SOURCE, tmp_path / "t.h5", layout) == len(SOURCE.photons)
    with open_recording(tmp_path / "t.h5") as table:
        np.testing.assert_array_equal(read_checked(table)[0], gathered(SOURCE.read())[0])
        np.testing.assert_array_equal(table.observation.good, OBSERVATION.good)
        assert table.observation.clock_zero_unix_s == START_S
        assert table.observation.sky.plate_scale_mas == pytest.approx(10.05)
        assert table.describe()["layout"] == {"old": "before May 2021", "mixed": "mixed"}.get(
            layout, "current"
        )


def test_a_gen3_table_with_its_beammap_beside_it(tmp_path):
    write_layout(SOURCE, tmp_path / "t.h5", "gen3", beammap_path=tmp_path / "t.bmap")
    with h5py.File(tmp_path / "t.h5") as file:
        assert list(file) == ["photons"]
    with open_recording(tmp_path / "t.h5", beammap=[tmp_path / "t.bmap"]) as table:
        np.testing.assert_array_equal(read_checked(table)[0][:, :2], gathered(SOURCE.read())[0][:, :2])
        np.testing.assert_array_equal(table.observation.good, OBSERVATION.good)


@pytest.mark.parametrize("kind", KINDS)
def test_each_cube_holds_the_binned_photons(tmp_path, kind):
    path, photons = tmp_path / "cube", SOURCE.photons
    expected = np.zeros((25, NY * NX))
    np.add.at(expected, (photons.time_us // 93_000, photons.pixel), 1)
    expected = np.where(OBSERVATION.good, expected.reshape(25, NY, NX), np.nan)
    assert write_cube(binned_frames(SOURCE, 93_000), path, kind, frame_us=93_000) == 25
    with open_recording(path) as cube:
        np.testing.assert_allclose(
            np.concatenate([batch.images for batch in cube.read()]), expected, rtol=1e-5
        )
        assert cube.observation.frame_us == (93_000 if kind in ("fits", "hdf5") else 1000)
    if kind in ("fits", "npy"):
        np.testing.assert_array_equal((fits.getdata if kind == "fits" else np.load)(path), expected)
