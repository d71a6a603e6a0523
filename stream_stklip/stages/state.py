"""How a stage is saved in a checkpoint and brought back."""

from typing import Any, ClassVar

import numpy as np

State = dict[str, Any]  # arrays, JSON values and further states


class Stateful:
    """`SAVED` names the attributes that change as the stream runs. They are part of the checkpoint format."""

    SAVED: ClassVar[tuple[str, ...]] = ()

    def state(self) -> State:
        """A copy that later frames will not alter."""
        saved = {}
        for name in self.SAVED:
            value = getattr(self, name)
            if hasattr(value, "state"):
                value = value.state()
            elif isinstance(value, np.ndarray | dict | list):
                value = value.copy()
            saved[name] = value
        return saved

    def restore(self, state: State) -> None:
        for name in self.SAVED:
            if hasattr(getattr(self, name), "restore"):
                getattr(self, name).restore(state[name])
            else:
                setattr(self, name, state[name])
