import h5py
import numpy as np
from support.processes import STKLIP, run

from mkid_emulator import emulated_feed


def test_the_record_of_a_faulty_live_run_replays_to_the_same_result(tmp_path):
    faults = ["lose=0.02", "reorder=0.02", "wild-time=0.01"]
    scene = {"detector": {"nx": 32, "ny": 32}, "companions": []}
    with emulated_feed(seed=1, duration_s=1.5, faults=faults, **scene) as feed:
        run(STKLIP, "live", feed.address, "-o", "live.h5", "--record", "t.h5", "--no-shedding", cwd=tmp_path)
    run(STKLIP, "replay", "t.h5", "-o", "replay.h5", cwd=tmp_path)
    with h5py.File(tmp_path / "live.h5") as live, h5py.File(tmp_path / "replay.h5") as replay:
        for name in ("packets_lost", "frames_lost", "photons_wild", "photons_received"):
            assert live.attrs[name] == replay.attrs[name] > 0
        for name in ("counts", "light_curve", "frame_state"):
            np.testing.assert_array_equal(live[name], replay[name])
        np.testing.assert_allclose(live["residual_mean"], replay["residual_mean"], atol=1e-6)
