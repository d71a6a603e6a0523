import numpy as np
import pytest

from stream_stklip.console.history import LightCurve, Snapshots


def test_a_night_of_snapshots_stays_bounded_and_covers_all_of_it():
    snapshots = Snapshots(40)
    for second in range(1, 4001):
        snapshots.add(float(second), second)
    times = np.array([when for when, _ in snapshots.items])
    assert (len(times), times[0], times[-1]) == (40, 1, 4000)
    assert np.diff(np.sqrt(times)).max() < 2 * np.sqrt(4000) / 39
    assert [when for when, _ in snapshots.halvings(3)] == pytest.approx([500, 1000, 2000], rel=0.15)


def test_overlapping_tails_give_the_whole_light_curve_with_gaps_left_out():
    counts = np.random.default_rng(0).poisson(50, 8 * LightCurve.BINS)
    states = np.zeros(len(counts), np.uint8)
    counts[800:820], states[800:820] = 0, 1
    curve = LightCurve()
    for end in range(256, len(counts) + 1, 256):
        first = max(end - 700, 0)
        curve.add(first, counts[first:end], states[first:end])
    series = curve.series(0.001)
    expected = np.ma.array(counts, mask=states).reshape(-1, 8).mean(axis=1).filled(np.nan) * 1000
    np.testing.assert_allclose(series["rate_hz"], expected)
    assert list(np.flatnonzero(series["invalid"])) == [100, 101, 102]
    assert series["time_s"][[0, -1]] == pytest.approx([0.004, 4.092])
