"""How inner loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(kernel: Kernel) -> Kernel:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN, as in NumPy."""
    return cast(Kernel, numba.njit(cache=True, nogil=True, error_model="numpy")(kernel))


def compiled_sums(kernel: Kernel) -> Kernel:
    """Like `compiled`, but free to reorder a sum, without which it cannot be SIMD."""
    return cast(Kernel, numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc"})(kernel))
