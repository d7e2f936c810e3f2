"""How inner loops are compiled, and where they are cached.

For its cache, numba tries `NUMBA_CACHE_DIR`, then the package's folder, then the user's cache folder. It recompiles a
kernel only when that kernel's file changes. After you edit a kernel that other files' kernels call, touch those too.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from roadlake.models import SPARE_CACHE_VARIABLE

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(kernel: Kernel) -> Kernel:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN, as in NumPy."""
    return _compile_with_cache(kernel)


def compiled_sums(kernel: Kernel) -> Kernel:
    """Like `compiled`, but the compiler may reorder sums, which it must do to vectorise them."""
    return _compile_with_cache(kernel, fastmath={"reassoc"})


def _compile_with_cache(kernel: Kernel, **options: Any) -> Kernel:
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", **options)(kernel)
    config: Any = numba.config  # its attributes are created at run time
    if not config.DISABLE_JIT and not _enable_caching(dispatcher):
        # The install is read-only, and the user has no home. If there is no spare folder either, each process compiles.
        config.CACHE_DIR = os.environ.get(SPARE_CACHE_VARIABLE, "")
        _enable_caching(dispatcher)
    return cast(Kernel, dispatcher)


def _enable_caching(dispatcher: Any) -> bool:
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # numba found no folder that it may write to
        return False
    return True
