"""What happens on a worker around each task."""

import logging
import os
import pickle
import threading
from typing import Any

import numpy as np

THREAD_CAPS = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_task = threading.local()


def _on_a_cache_line(data: bytes) -> memoryview:
    """A copy placed as the kernels like their matrices."""
    room = np.empty(len(data) + 64, np.uint8)
    copy = room[-room.ctypes.data % 64 :][: len(data)]
    copy[:] = np.frombuffer(data, np.uint8)
    return copy.data


class Parcel:
    """A value as Dask holds and moves it: bytes, of a known size, that the scheduler never has to open."""

    def __init__(self, packed: bytes, *arrays: bytes) -> None:
        self._packed, self._arrays = packed, arrays
        self._opened = threading.local()

    @classmethod
    def of(cls, value: Any) -> "Parcel":
        arrays: list[pickle.PickleBuffer] = []
        packed = pickle.dumps(value, 5, buffer_callback=arrays.append)
        return cls(packed, *(bytes(array.raw()) for array in arrays))

    def open(self) -> Any:
        """Each thread has a copy of its own, and keeps it: a recording remembers what it has indexed."""
        if not hasattr(self._opened, "value"):
            self._opened.value = pickle.loads(self._packed, buffers=map(_on_a_cache_line, self._arrays))
        return self._opened.value

    def __reduce__(self) -> tuple[type, tuple[bytes, ...]]:
        return Parcel, (self._packed, *self._arrays)

    def __sizeof__(self) -> int:
        return len(self._packed) + sum(map(len, self._arrays))


def _cap_threads() -> None:
    """For good: a limit that each task lifted as it ended would be lifted under the tasks beside it."""
    import numba
    from threadpoolctl import threadpool_limits

    os.environ.update(THREAD_CAPS)  # for the libraries that are not loaded yet
    numba.set_num_threads(1)
    threadpool_limits(1)  # after numba, which loads OpenMP and raises its limit


class _Forwarder(logging.Handler):
    """Sends the warnings of a task to the client that asked for it."""

    def emit(self, record: logging.LogRecord) -> None:
        from distributed import get_worker

        if topic := getattr(_task, "topic", None):
            get_worker().log_event(topic, record.getMessage())


_FORWARDER = _Forwarder(logging.WARNING)


def perform(topic: str, call: bytes, required: int, inputs: tuple[Parcel, ...]) -> Parcel:
    """The first `required` inputs are only opened, which is when they check what they stand for."""
    if not hasattr(_task, "topic"):  # numba and OpenMP keep a limit for each thread
        _cap_threads()
        logging.getLogger("stream_stklip").addHandler(_FORWARDER)
    _task.topic = topic
    values = [parcel.open() for parcel in inputs]
    function, arguments = pickle.loads(call)
    return Parcel.of(function(*arguments, *values[required:]))
