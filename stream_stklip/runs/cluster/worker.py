"""What happens on a worker around each task."""

import os
import pickle
import threading
from functools import cache
from typing import Any

THREAD_CAPS = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Parcel:
    """A value as Dask holds and moves it: bytes, of a known size, that the scheduler never has to open."""

    def __init__(self, packed: bytes) -> None:
        self.packed = packed
        self._opened = threading.local()

    @classmethod
    def of(cls, value: Any) -> "Parcel":
        return cls(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))

    def open(self) -> Any:
        """Each thread has a copy of its own, and keeps it: a recording remembers what it has indexed."""
        if not hasattr(self._opened, "value"):
            self._opened.value = pickle.loads(self.packed)
        return self._opened.value

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return Parcel, (self.packed,)

    def __sizeof__(self) -> int:
        return len(self.packed)


@cache
def _cap_blas() -> None:
    """For good: a limit that each task lifted as it ended would be lifted under the tasks beside it."""
    import numpy  # noqa: F401
    from threadpoolctl import threadpool_limits

    os.environ.update(THREAD_CAPS)  # for the libraries that are not loaded yet
    threadpool_limits(1)


def perform(call: bytes, inputs: tuple[Parcel, ...]) -> Parcel:
    import numba

    _cap_blas()
    numba.set_num_threads(1)
    function, arguments = pickle.loads(call)
    return Parcel.of(function(*arguments, *(parcel.open() for parcel in inputs)))
