"""The `mkid_feed` fixture. Name this module in `pytest_plugins`, or pass it to `pytest -p`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

import pytest

from mkid_emulator.testing import EmulatedFeed, emulated_feed


@pytest.fixture
def mkid_feed() -> Iterator[Callable[..., EmulatedFeed]]:
    """Call it as `emulated_feed`, as often as needed. Each feed stops when the test ends."""
    with ExitStack() as feeds:
        yield lambda *scene, **options: feeds.enter_context(emulated_feed(*scene, **options))
