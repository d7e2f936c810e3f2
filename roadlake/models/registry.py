"""Tables of methods by name. A method is imported only when it is looked up."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Generic, TypeVar, cast

Method = TypeVar("Method")


class MethodTable(Mapping[str, Method], Generic[Method]):
    """Maps each method's name to the method.

    Every command checks the settings against the names, so listing them must not load SciPy or numba.

    Args:
        package: The package that holds the methods.
        locations: For each name, `"module:attribute"` within that package.
    """

    def __init__(self, package: str, **locations: str) -> None:
        self._package = package
        self._locations = locations

    def __getitem__(self, name: str) -> Method:
        module, attribute = self._locations[name].split(":")
        return cast(Method, getattr(import_module(f"{self._package}.{module}"), attribute))

    def __contains__(self, name: object) -> bool:
        return name in self._locations

    def __iter__(self) -> Iterator[str]:
        return iter(self._locations)

    def __len__(self) -> int:
        return len(self._locations)


_failures: ContextVar[dict[str, str] | None] = ContextVar("failures", default=None)


@contextmanager
def collect_failures() -> Iterator[dict[str, str]]:
    """Let candidate methods fail within this block. It gives the error of each one that did, by the method's name."""
    failures: dict[str, str] = {}
    token = _failures.set(failures)
    try:
        yield failures
    finally:
        _failures.reset(token)


@contextmanager
def may_fail(name: str, required: bool = False) -> Iterator[None]:
    """Run one candidate of `auto`. If it cannot load or raises, the rest of the block is skipped.

    The error is raised all the same if the method is `required`, or if nobody collects the failures to report them.
    """
    try:
        yield
    except Exception as error:
        failures = _failures.get()
        if required or failures is None or isinstance(error, MemoryError):
            raise
        first_line = str(error).partition("\n")[0]
        failures.setdefault(name, f"{type(error).__name__}: {first_line}")
