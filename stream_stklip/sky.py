"""Where the detector points, in MKIDCore's convention.

A pixel offset (dx, dy) from the star lies at (east, north) = plate scale × R(−(device angle + q)) · (dx, dy),
with q the parallactic angle and R a turn from +x towards +y. So a companion turns on the detector, from +x
towards +y, by as much as q grows.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

_J2000_UNIX_S = 946_728_000.0


@dataclass(frozen=True)
class Sky:
    """What a recording says of its pointing. Any of it may be unknown."""

    plate_scale_mas: float | None = None
    device_angle_deg: float | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    telescope: str = ""
    latitude_deg: float | None = None
    longitude_deg: float | None = None  # east is positive

    @property
    def knows_rotation(self) -> bool:
        return None not in (self.ra_deg, self.dec_deg, self.latitude_deg, self.longitude_deg)

    def parallactic_angle_deg(self, unix_s: ArrayLike) -> NDArray[np.float64]:
        """From mean sidereal time and the catalogue position, without precession, as MKIDCore has it."""
        ra, dec, latitude, longitude = np.radians(
            np.array([self.ra_deg, self.dec_deg, self.latitude_deg, self.longitude_deg], float)
        )
        hour_angle = np.radians(greenwich_sidereal_deg(unix_s)) + longitude - ra
        across = np.tan(latitude) * np.cos(dec) - np.sin(dec) * np.cos(hour_angle)
        return np.degrees(np.arctan2(np.sin(hour_angle), across))


def greenwich_sidereal_deg(unix_s: ArrayLike) -> NDArray[np.float64]:
    days = (np.asarray(unix_s, float) - _J2000_UNIX_S) / 86_400
    return (280.46061837 + 360.98564736629 * days) % 360
