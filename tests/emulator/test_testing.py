import sys

from support.packets import documented_python
from support.processes import run

from mkid_emulator import emulated_feed


def test_the_documented_example_passes(tmp_path):
    (tmp_path / "test_example.py").write_text(documented_python("emulator.md"))
    assert "1 passed" in run((sys.executable, "-m", "pytest"), "-q", "test_example.py", cwd=tmp_path).stdout


def test_a_feed_that_nobody_reads_stops_with_its_block():
    with emulated_feed(duration_s=None) as camera:
        assert camera.address.startswith("tcp://127.0.0.1:")
    assert (camera.summary()["photons_sent"], camera.summary()["interrupted"]) == (0, True)
