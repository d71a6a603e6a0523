"""Where the emulated telescope points, and how the field turns."""

import math

from mkid_emulator.scene import Scene
from stream_stklip.sky import Sky, greenwich_sidereal_deg

_MAS_PER_RADIAN = math.degrees(3.6e6)


def make_sky(scene: Scene) -> Sky:
    """Without field rotation the sky names no site or target, so that nobody derotates a still field."""
    pointing = scene.sky
    lod_mas = scene.star.wavelength_nm * 1e-9 / scene.telescope.diameter_m * _MAS_PER_RADIAN
    plate_scale_mas = lod_mas / scene.detector.resolution_px
    if not pointing.rotation:
        return Sky(plate_scale_mas, pointing.device_angle_deg)
    ra_deg = pointing.ra_deg
    if ra_deg is None:
        sidereal_deg = float(greenwich_sidereal_deg(pointing.start_unix_s)) + pointing.longitude_deg
        ra_deg = (sidereal_deg - 15 * (pointing.hour_angle_h or 0.0)) % 360
    site = pointing.telescope, pointing.latitude_deg, pointing.longitude_deg
    return Sky(plate_scale_mas, pointing.device_angle_deg, ra_deg, pointing.dec_deg, *site)


def companion_offsets_lod(scene: Scene, time_s: float) -> list[tuple[float, float]]:
    """Each companion's x, y from the star on the detector."""
    turn_deg = 0.0
    if scene.sky.rotation:
        start_s = scene.sky.start_unix_s
        first, now = make_sky(scene).parallactic_angle_deg([start_s, start_s + time_s])
        turn_deg = float(now - first)
    polar = [(c.separation_lod, math.radians(c.angle_deg + turn_deg)) for c in scene.companions]
    return [(radius * math.cos(angle), radius * math.sin(angle)) for radius, angle in polar]
