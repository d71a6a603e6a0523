"""The decorator for compiled kernels."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile with numba, releasing the GIL, and cache the machine code wherever that is possible."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(cache=True, **settings)(function)
        except RuntimeError:
            # Neither the install folder nor the user's cache is writable: compile on every start.
            return numba.njit(**settings)(function)

    return compile_lazily if function is None else compile_lazily(function)
