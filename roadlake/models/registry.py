"""Tables of methods by name. A method is imported only when it is looked up."""

from collections.abc import Iterator, Mapping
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
