"""How inner loops are compiled, and where they are cached.

Numba tries `NUMBA_CACHE_DIR`, the package's own folder and then the user's cache. It notices a change to a kernel's own
file only: after editing one that kernels of other files call, touch those too.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from roadlake.models import SPARE_CACHE_VARIABLE

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(kernel: Kernel) -> Kernel:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN, as in NumPy."""
    return _cached(kernel)


def compiled_sums(kernel: Kernel) -> Kernel:
    """Like `compiled`, but free to reorder a sum, without which it cannot be SIMD."""
    return _cached(kernel, fastmath={"reassoc"})


def _cached(kernel: Kernel, **options: Any) -> Kernel:
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", **options)(kernel)
    config: Any = numba.config  # its names are made at run time
    if not config.DISABLE_JIT and not _enable_caching(dispatcher):
        # A read-only install, run by a user with no home. Without even a spare folder, every process compiles.
        config.CACHE_DIR = os.environ.get(SPARE_CACHE_VARIABLE, "")
        _enable_caching(dispatcher)
    return cast(Kernel, dispatcher)


def _enable_caching(dispatcher: Any) -> bool:
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # numba found no folder that it may write to
        return False
    return True
