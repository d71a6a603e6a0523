"""Running averages, turned with the sky as they accumulate."""

import numpy as np
from numpy.typing import NDArray

from stream_stklip.science.resample import turn_back
from stream_stklip.stages.frames.binner import Binner
from stream_stklip.stages.plan import Plan
from stream_stklip.stages.state import State, Stateful

EXPOSURE, RAW, RESIDUAL, KLIP = range(4)
_LEAST_COVERAGE = 0.2  # a sky pixel seen for less of the time than this is left blank


class FieldTurn:
    """How far the sky has turned on the detector, in steps that move the field's edge by half a pixel."""

    def __init__(self, plan: Plan, binner: Binner) -> None:
        self.plan, self.binner = plan, binner
        self._known = (-1, 0.0)

    def at_block(self, block: int) -> float:
        plan = self.plan
        if plan.derotate and block != self._known[0]:
            middle_us = self.binner.time_us(block * plan.block_frames + plan.block_frames // 2)
            unix_s = np.array([self.binner.start_us, middle_us]) * 1e-6 + plan.observation.clock_zero_unix_s
            first, now = plan.observation.sky.parallactic_angle_deg(unix_s)
            step_deg = np.degrees(1 / max(plan.shape))
            self._known = (block, float(step_deg * round(((now - first + 180) % 360 - 180) / step_deg)))
        return self._known[1]


class Averages(Stateful):
    """Sums of the frames emitted, in the planes EXPOSURE, RAW, RESIDUAL and KLIP.

    They gather on the detector's grid while the field's angle stays within one step, and are then turned
    back and added on the sky's. With no rotation nothing is ever resampled.
    """

    SAVED = ("sky", "detector", "pending", "pending_frames", "pose", "poses", "frames", "removed", "variance")

    def __init__(self, shape: tuple[int, int]) -> None:
        self.sky = np.zeros((4, *shape))
        self.detector = np.zeros((4, *shape))
        self.pending = np.zeros((4, *shape))
        self.pending_frames = 0
        self.pose = [0.0, 0.0, 0.0]  # the angle in degrees, and the x, y that it turns about
        self.poses: list[list[float]] = []  # each with its number of frames
        self.frames = 0
        self.removed = 0.0  # weighted sums of squares about the mean
        self.variance = 0.0

    def add(
        self, sums: NDArray[np.float64], frames: int, angle_deg: float, center: tuple[float, float]
    ) -> None:
        if angle_deg != self.pose[0]:
            self.settle()
        self.pose = [angle_deg, *center]
        self.pending += sums.reshape(self.pending.shape)
        self.pending_frames += frames
        self.frames += frames

    def settle(self) -> None:
        if self.pending_frames:
            self.sky += turn_back(self.pending, self.pose[0], (self.pose[1], self.pose[2]))
            self.detector += self.pending
            self.poses.append([*self.pose, self.pending_frames])
            self.pending[:] = self.pending_frames = 0

    def totals(self) -> State:
        """What adds up from one shard to the next."""
        self.settle()
        return {
            name: getattr(self, name)
            for name in ("sky", "detector", "poses", "frames", "removed", "variance")
        }

    def settled_copy(self) -> "Averages":
        twin = Averages(self.sky.shape[1:])
        twin.restore(self.state())
        twin.settle()
        return twin

    @property
    def variance_removed(self) -> float | None:
        return self.removed / self.variance if self.variance > 0 else None

    @property
    def turned(self) -> bool:
        return any(pose[0] for pose in self.poses)

    def mean(self, plane: int) -> NDArray[np.float64]:
        """On the sky, once settled."""
        return _ratio(self.sky[plane], self.sky[EXPOSURE], _LEAST_COVERAGE * self.frames * self.turned)

    def running_mean(self, plane: int) -> NDArray[np.float64]:
        """The same at any time, for display."""
        total, exposure = self.sky[[plane, EXPOSURE]] + turn_back(
            self.pending[[plane, EXPOSURE]], self.pose[0], (self.pose[1], self.pose[2])
        )
        return _ratio(total, exposure, _LEAST_COVERAGE * self.frames)

    def on_sky(self, image: NDArray[np.float64], gain: NDArray[np.float64]) -> NDArray[np.float64]:
        """Derotate an image that is `gain × mean` less a model fixed on the detector.

        The model is smeared by the turn, while what moved with the sky comes back into focus.
        """
        if not self.turned:
            return image
        raw = _ratio(self.detector[RAW], self.detector[EXPOSURE], 0)
        known = np.isfinite(image + raw + gain)
        stack = np.where(known, [np.ones_like(raw), image, raw, gain], 0)
        smeared = np.zeros_like(stack)
        for angle_deg, x, y, frames in self.poses:
            smeared += frames * turn_back(stack, angle_deg, (x, y))
        image, raw, gain = (_ratio(plane, smeared[0], _LEAST_COVERAGE * self.frames) for plane in smeared[1:])
        return image + gain * (self.mean(RAW) - raw)


def _ratio(total: NDArray[np.float64], exposure: NDArray[np.float64], least: float) -> NDArray[np.float64]:
    return np.divide(total, exposure, out=np.full_like(total, np.nan), where=exposure > least)
