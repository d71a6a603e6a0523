"""A thread that makes the next few items while the last is being sent."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, Self, TypeVar

Item = TypeVar("Item")


class ReadAhead(Generic[Item]):
    def __init__(self, items: Iterator[Item], depth: int) -> None:
        self._depth = depth
        self._made: deque[Item] = deque()
        self._changed = threading.Condition()
        self._done = False
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._make, args=(items,), name="read-ahead", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._finish()
        self._thread.join()

    def wait_for(self, count: int, carry_on: Callable[[], bool]) -> bool:
        """Wait until that many items are ready, or all that there will be. True if there is one to take."""
        while True:
            with self._changed:
                if self._changed.wait_for(lambda: len(self._made) >= count or self._done, 0.05):
                    if self._error and not self._made:
                        raise self._error
                    return bool(self._made)
            if not carry_on():
                return False

    def take(self) -> Item:
        with self._changed:
            self._changed.notify_all()
            return self._made.popleft()

    def _finish(self) -> None:
        with self._changed:
            self._done = True
            self._changed.notify_all()

    def _make(self, items: Iterator[Item]) -> None:
        try:
            for item in items:
                with self._changed:
                    self._made.append(item)
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: len(self._made) < self._depth or self._done)
                    if self._done:
                        return
        except Exception as error:
            self._error = error
        finally:
            self._finish()
