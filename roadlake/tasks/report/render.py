"""Fills the templates. Every value is escaped, and each page carries its own scripts, so old pages keep working."""

import base64
import json
import math
import zlib
from dataclasses import asdict
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from roadlake.tasks.report.alerts import ALERT_WORDS
from roadlake.tasks.report.method_names import describe_method
from roadlake.units import DisplayUnits


def render(template: str, units: DisplayUnits, **values: object) -> str:
    """Fill a template of `templates/`.

    Args:
        template: The file's name.
        units: How lengths and speeds are shown. All values are passed in miles and mph, and the page converts them.
        values: The template's variables. The page's scripts get `data` as JSON.
    """
    return _environment().get_template(template).render(values, units=units, units_for_scripts=asdict(units))


def pack_json(data: object) -> str:
    """Compress data for a script. A page of 175 corridors then stays small, and unpacks only the one that it shows."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(zlib.compress(text.encode())).decode()


def _format_number(value: float | None, spec: str = ",.0f") -> str:
    """The filter `number`. It shows a dash for a missing value."""
    return "–" if value is None or math.isnan(value) else format(value, spec)


def _read_asset(name: str) -> Markup:
    """The function `asset`. It gives the text of a script or style sheet, to include in the page."""
    return Markup((files(__package__) / "templates" / name).read_text("utf-8"))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _format_number
    environment.globals["asset"] = _read_asset
    environment.globals["alert_words"] = ALERT_WORDS
    environment.globals["describe_method"] = describe_method
    return environment
