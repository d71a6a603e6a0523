from itertools import islice

import numpy as np
import pytest

from mkid_emulator import load_scene
from mkid_emulator.adaptive_optics import Loop
from mkid_emulator.light import Light
from mkid_emulator.scene import AdaptiveOptics


def rejection(ao, cycles_per_step):
    z = np.exp(2j * np.pi * cycles_per_step)
    return 1 / (1 + ao.gain * z**-ao.delay_steps / (1 - (1 - ao.leak) / z))


def close_loop(ao, path_nm):
    loop = Loop(ao, path_nm.shape[-1], np.random.default_rng(0))
    blocks = np.array_split(path_nm.astype(np.float32), 7)
    return np.concatenate([loop.correct(block, np.ones(len(block), np.float32)) for block in blocks])


@pytest.mark.parametrize("cycles_per_step", [0.005, 0.05, 0.2])
@pytest.mark.parametrize(("gain", "delay_steps", "leak"), [(0.4, 2, 0), (0.8, 1, 0), (0.2, 4, 0.02)])
def test_a_vibration_is_rejected_as_control_theory_says(cycles_per_step, gain, delay_steps, leak):
    ao = AdaptiveOptics(True, gain=gain, delay_steps=delay_steps, leak=leak)
    wave = np.exp(2j * np.pi * cycles_per_step * np.arange(400))
    left = close_loop(ao, wave.real.reshape(-1, 1, 1, 1)).ravel()
    np.testing.assert_allclose(left[200:], (rejection(ao, cycles_per_step) * wave).real[200:], atol=1e-4)


@pytest.mark.parametrize("actuators", [8, 16])
def test_sensor_noise_passes_through_the_loop(actuators):
    ao = AdaptiveOptics(True, actuators, sensor_noise_nm=30)
    passed = np.mean(np.abs(1 - rejection(ao, (np.arange(1000) + 0.5) / 1000)) ** 2)
    assert close_loop(ao, np.zeros((800, 1, 16, 16)))[50:].var() == pytest.approx(30**2 * passed, rel=0.05)


@pytest.mark.parametrize("actuators", [12, 40])
def test_residual_variance_is_servo_lag_plus_fitting_error(actuators):
    scene = load_scene(
        "demo",
        atmosphere={"layers": [{"wind_m_s": 30, "direction_deg": 25}]},
        ao={"sensor_noise_nm": 0, "actuators": actuators},
    )
    per_m = np.fft.fftfreq(1000, scene.telescope.diameter_m / scene.pupil_px)
    fx, fy = np.meshgrid(per_m + per_m[1] / 2, per_m + per_m[1] / 2)
    spectrum = 0.0229 * 0.16 ** (-5 / 3) * (fx**2 + fy**2 + 25**-2) ** (-11 / 6) * (500 / 2 / np.pi) ** 2
    cycles_per_step = 30e-3 * (fx * np.cos(np.radians(25)) + fy * np.sin(np.radians(25)))
    controlled = np.maximum(abs(fx), abs(fy)) < actuators / 2 / scene.telescope.diameter_m
    left = np.where(controlled, abs(rejection(scene.ao, cycles_per_step)) ** 2, 1)
    path_nm = np.concatenate(list(islice(Light(scene, 1).wavefronts_nm(), 120)))
    assert (path_nm**2).mean() == pytest.approx((spectrum * left).sum() * per_m[1] ** 2, rel=0.08)
