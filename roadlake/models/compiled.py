"""How inner loops are compiled, and where they are cached.

For its cache, numba tries `NUMBA_CACHE_DIR`, then the package's folder, then the user's cache folder. By itself it
recompiles a kernel only when that kernel's own file changes, although the kernels and constants of other files are
compiled into it. So the cache is keyed on all the source that a kernel can reach.
"""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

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


@cache
def _source_digest() -> str:
    models = Path(__file__).parent
    digest = hashlib.sha256()
    for path in [*sorted(models.rglob("*.py")), models.with_name("units.py")]:
        digest.update(path.read_bytes())
    return digest.hexdigest()


class _SourceKeyedCache(FunctionCache):
    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(sig, codegen), _source_digest())


def _enable_caching(dispatcher: Any) -> bool:
    try:
        dispatcher._cache = _SourceKeyedCache(dispatcher.py_func)  # as `enable_caching` does with its own class
    except RuntimeError:  # numba found no folder that it may write to
        return False
    return True
