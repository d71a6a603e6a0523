"""An HCIPy stand-in for an MKID camera behind a coronagraph."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mkid_emulator.emulator import Emulator
    from mkid_emulator.scene import Scene
    from mkid_emulator.scene_file import load_scene
    from mkid_emulator.testing import emulated_feed

__all__ = ["Emulator", "Scene", "emulated_feed", "load_scene"]

_MODULE_OF = {
    "Emulator": "emulator",
    "Scene": "scene",
    "emulated_feed": "testing",
    "load_scene": "scene_file",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
