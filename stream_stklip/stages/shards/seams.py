"""Hot pixels across the cuts between shards.

The screen compares a block with the last few that had light, however long ago they were, so no lead-in is
sure to be long enough. Instead a shard leaves its first few blocks to be judged when it meets the one before.
"""

import numpy as np
from numpy.typing import NDArray

from stream_stklip.stages.frames.screens import HotPixelScreen
from stream_stklip.stages.state import State


class ShardScreen(HotPixelScreen):
    """Gives a verdict only once its memory is full."""

    def __init__(self, good: NDArray[np.bool_]) -> None:
        super().__init__(good)
        self.unjudged: list[State] = []

    def judge(self, total: NDArray[np.float64], frames: int) -> NDArray[np.intp]:
        hot = super().judge(total, frames)
        if len(self.unjudged) == len(self.frames):
            return hot
        self.unjudged.append({"total": total, "frames": frames})
        return hot[:0]

    def seam(self) -> State:
        return {"unjudged": self.unjudged, "memory": self.state()}


def _judged(screen: HotPixelScreen, blocks: list[State]) -> NDArray[np.bool_]:
    hot = np.zeros(screen.good.size, bool)
    for block in blocks:
        hot[screen.judge(block["total"], block["frames"])] = True
    return hot


def join_seams(good: NDArray[np.bool_], early: State, late: State) -> tuple[State, NDArray[np.bool_]]:
    """The seam of two neighbours as one shard, and the pixels that turned hot between them."""
    screen = ShardScreen(good)
    screen.restore(early["memory"])
    screen.unjudged = list(early["unjudged"])
    hot = _judged(screen, late["unjudged"])
    if len(late["unjudged"]) == len(screen.frames):
        screen.restore(late["memory"])
    return screen.seam(), hot


def hot_at_start(good: NDArray[np.bool_], seam: State) -> NDArray[np.bool_]:
    """The verdicts on the run's first blocks, which have nothing before them."""
    return _judged(HotPixelScreen(good), seam["unjudged"])
