"""Files that a released version wrote. Never remake them: every later release must open them as they are."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support.brute_force import assert_close

from stream_stklip import open_result, replay
from stream_stklip.cli.main import main

STORED = Path(__file__).parent / "stored" / "v1"


@pytest.mark.parametrize("name", ["result.h5", "result.fits"])
def test_a_stored_result_opens_whole_and_serves_as_a_reference(name):
    result = open_result(STORED / name)
    assert np.argwhere(~result.good).tolist() == [[1, 2]] and result.center == (3, 2.5)
    lent = replay(STORED / "table.h5", reference=STORED / name, lags=1, modes=3)
    assert result.counts.sum() == result.attrs["photons_binned"] > 5000
    for dataset in ("counts", "light_curve", "mean"):
        np.testing.assert_array_equal(getattr(lent, dataset), getattr(result, dataset))
    np.testing.assert_array_equal(lent.eigenvalues, result.eigenvalues)


def test_a_stored_checkpoint_resumes_with_stored_settings_on_a_stored_table(tmp_path):
    checkpoint, output = shutil.copy(STORED / "halfway.ckpt", tmp_path), tmp_path / "out.h5"
    command = ["replay", STORED / "table.h5", "-o", output, "--config", STORED / "settings.toml"]
    assert main([*map(str, command), "--checkpoint", checkpoint, "--resume"]) == 0
    result, expected = open_result(output), open_result(STORED / "result.h5")
    np.testing.assert_array_equal(result.light_curve, expected.light_curve)
    for name in ("mean", "residual_mean", "eigenvalues"):
        assert_close(getattr(result, name), getattr(expected, name), 1e-3)
