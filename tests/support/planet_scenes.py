"""A small emulated observation with one plain planet."""

from mkid_emulator import Emulator, load_scene

CONTRAST = 1e-2


def small_scene(seed=11, duration_s=2.0, planet=True, **overrides):
    companions = [{"separation_lod": 4, "angle_deg": 120, "contrast": CONTRAST}] * planet
    scene = load_scene("demo", detector={"nx": 40, "ny": 40}, companions=companions, **overrides)
    return Emulator(scene, seed, duration_s)
