"""Fills the templates. Every value is escaped, and each page carries its own scripts, so old pages keep working."""

import base64
import json
import zlib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Literal, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from roadlake.units import DisplayUnits


class Alert(NamedTuple):
    """Something that needs an operator's attention."""

    kind: Literal["failed", "late", "broken", "check"]
    text: str
    details: Sequence[str] = ()


def render(template: str, units: DisplayUnits, **values: object) -> str:
    return _environment().get_template(template).render(values, units=units)


def packed(data: object) -> str:
    """Compressed, so that a page of 175 corridors stays small and unpacks only the one on show."""
    return base64.b64encode(zlib.compress(json.dumps(data, separators=(",", ":"), allow_nan=False).encode())).decode()


def figure(value: float | None, spec: str = ",.0f") -> str:
    """A dash where there is no number."""
    return "–" if value is None or value != value else format(value, spec)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = figure
    environment.globals["asset"] = lambda name: Markup((files(__package__) / "templates" / name).read_text("utf-8"))
    return environment
