"""How inner loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from roadlake.models.threads import in_threads, thread_count  # noqa: F401

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(kernel: Kernel) -> Kernel:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN, as in NumPy."""
    return cast(Kernel, numba.njit(cache=True, nogil=True, error_model="numpy")(kernel))
