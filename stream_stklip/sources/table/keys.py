"""Between MKIDPipeline's header keys and an `Observation`, in both directions."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stklip.observation import Observation
from stream_stklip.sky import Sky
from stream_stklip.sources.table.pickles import is_pickled_object, series_value

Keys = Mapping[str, Any]

# Latitude and east longitude, by a word in the telescope's name.
_SITES = {
    ("subaru",): (19.8255, -155.4761),
    ("keck", "mauna"): (19.8263, -155.4747),
    ("palomar", "hale", "p200"): (33.3563, -116.8648),
    ("clay", "baade", "magellan", "campanas"): (-29.0146, -70.6926),
    ("lick", "shane"): (37.3433, -121.6367),
}
_SEXAGESIMAL = re.compile(r"([+-]?)(\d{1,3})[:hd ]\s*(\d{1,2})(?:[:m ]\s*(\d{1,2}(?:\.\d*)?)s?|m)?")


def _value(keys: Keys, name: str) -> Any:
    value = keys.get(name)
    if isinstance(value, bytes) and is_pickled_object(value):
        start, length = (
            v if isinstance(v := keys.get(k), int | float) else 0 for k in ("UNIXSTR", "EXPTIME")
        )
        # Mid-exposure, since the dither mirror may be logged just after the start.
        return series_value(value, start + length / 2)
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def text(keys: Keys, name: str) -> str:
    value = _value(keys, name)
    return value if isinstance(value, str) else ""


def number(keys: Keys, name: str) -> float | None:
    try:
        value = float(_value(keys, name))
    except (TypeError, ValueError, OverflowError):
        return None
    return value if abs(value) < 1e12 else None


def _angle(keys: Keys, name: str) -> float | None:
    match = _SEXAGESIMAL.fullmatch(text(keys, name).strip())
    if not match:
        return number(keys, name)
    size = int(match[2]) + int(match[3]) / 60 + float(match[4] or 0) / 3600
    return -size if match[1] == "-" else size


def _position_deg(keys: Keys) -> tuple[float | None, float | None]:
    for names in (("D_IMRRA", "D_IMRDEC"), ("RA", "DEC")):
        ra, dec = (_angle(keys, name) for name in names)
        # Two zeros are the pipeline's stand-in for no position.
        if ra is not None and dec is not None and (ra or dec) and 0 <= ra <= 360 and abs(dec) <= 90:
            return (ra * 15 if ra <= 24 else ra), dec
    return None, None


def _plate_scale_mas(value: float | None) -> float | None:
    """The key has no fixed unit; MKIDCore tells it from the size."""
    if value is None or value <= 0 or 1e-5 <= value <= 1e-4:
        return None
    return value * (1 if value > 1 else 1e3 if value > 1e-4 else 3.6e6)


def _sky(keys: Keys) -> Sky:
    telescope = text(keys, "TELESCOP") or text(keys, "OBSERVAT")
    site = telescope.lower() or {"MEC": "subaru"}.get(text(keys, "INSTRUME").upper(), "")
    latitude, longitude = next(
        (where for words, where in _SITES.items() if any(word in site for word in words)), (None, None)
    )
    scale = _plate_scale_mas(number(keys, "E_PLTSCL"))
    return Sky(scale, number(keys, "E_DEVANG"), *_position_deg(keys), telescope, latitude, longitude)


def _dither_px(keys: Keys) -> tuple[float, float] | None:
    star = []
    for axis in "XY":
        mirror, slope = number(keys, f"E_CONEX{axis}"), number(keys, f"E_DPDC{axis}")
        if mirror is None or slope is None:
            return None
        moved = mirror - (number(keys, f"E_CXREF{axis}") or 0)
        star.append((number(keys, f"E_PREF{axis}") or 0) + slope * moved)
    return star[0], star[1]


def observation_from_keys(keys: Keys, good: NDArray[np.bool_]) -> Observation:
    return Observation(
        good=good,
        origin_us=0,
        clock_zero_unix_s=number(keys, "UNIXSTR") or None,
        dead_time_us=max(number(keys, "dead_time") or 0.0, 0.0),
        has_wavelengths=bool(text(keys, "wavecal")),
        instrument=text(keys, "INSTRUME"),
        target=text(keys, "OBJECT"),
        sky=_sky(keys),
        dither_px=_dither_px(keys),
    )


def _sexagesimal(value: float, sign: str = "") -> str:
    minutes, microseconds = divmod(round(abs(value) * 3600e6), 60_000_000)
    return f"{'-' if value < 0 else sign}{minutes // 60:02d}:{minutes % 60:02d}:{microseconds / 1e6:09.6f}"


def keys_from_observation(observation: Observation) -> dict[str, Any]:
    """Every key that MKIDPipeline's `Photontable` needs, but for the times and the flags."""
    sky = observation.sky
    keys: dict[str, Any] = dict.fromkeys(("flatcal", "speccal", "E_BMAP", "data_path"), "")
    keys |= dict.fromkeys(("pixcal", "lincal", "cosmiccal"), np.uint8(0))
    keys |= {"min_wavelength": 700, "max_wavelength": 1500, "energy_resolution": 0.1}
    keys["dead_time"] = float(observation.dead_time_us)
    keys["wavecal"] = "calibrated at the source" if observation.has_wavelengths else ""
    # The pipeline makes images for these two names only.
    keys["INSTRUME"] = "XKID" if observation.instrument.upper() in ("XKID", "DARKNESS") else "MEC"
    for name, words in (("OBJECT", observation.target), ("TELESCOP", sky.telescope)):
        if words:
            # These go on into FITS headers, which take only printable ASCII.
            keys[name] = re.sub("[^ -~]", "?", words[:1000])
    if (scale := sky.plate_scale_mas) is not None:
        keys["E_PLTSCL"] = scale / 1e3 if 0.1 < scale <= 1e3 else scale if scale > 1 else scale / 3.6e6
    if sky.device_angle_deg is not None:
        keys["E_DEVANG"] = float(sky.device_angle_deg)
    if sky.ra_deg is not None and sky.dec_deg is not None and math.isfinite(sky.ra_deg + sky.dec_deg):
        keys["RA"] = keys["D_IMRRA"] = _sexagesimal(sky.ra_deg % 360 / 15)
        keys["DEC"] = keys["D_IMRDEC"] = _sexagesimal(sky.dec_deg, "+")
        keys["EQUINOX"] = "J2000"
    for axis, star in zip("XY", observation.dither_px or (), strict=False):
        keys |= {f"E_CONEX{axis}": float(star), f"E_DPDC{axis}": 1.0}
        keys |= {f"E_CXREF{axis}": 0.0, f"E_PREF{axis}": 0.0}
    return keys
