"""Opens a site with its settings fully checked.

`data_lake` may import neither the models nor the steps, so the names of methods and branches are checked here.
"""

import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from roadlake.data_lake.calendar import holidays
from roadlake.data_lake.errors import UsageError, nearest
from roadlake.data_lake.settings.load import SETTINGS_FILE
from roadlake.data_lake.settings.section import MethodOf, Section
from roadlake.data_lake.site import Site
from roadlake.models import SPARE_CACHE_VARIABLE
from roadlake.tasks.steps import BRANCHES


def open_site(path: Path | str, *, may_be_damaged: bool = False) -> Site:
    """Open the site in this folder. A mistake in its settings raises a UsageError."""
    site = Site.open(path, may_be_damaged=may_be_damaged)
    os.environ[SPARE_CACHE_VARIABLE] = str(site.private / "kernels")  # the child processes of a run inherit it
    settings_file = site.path / SETTINGS_FILE
    for section_name, section in site.settings:
        if isinstance(section, Section):
            _check_methods(section, section_name, settings_file)
    for branch in site.settings.schedule.branches:
        _check_name(branch, list(BRANCHES), "branch", f"{settings_file}: `schedule.branches`")
    holidays(site)  # checks the country
    return site


def method_names(marker: MethodOf) -> list[str]:
    """The valid values of a setting that names a method."""
    return [*marker.extra_names, *import_module(f"roadlake.models.{marker.family}").METHODS]


def _check_methods(section: Section, section_name: str, settings_file: Path) -> None:
    """Only the keys that the user set are checked, so that no other family of methods is imported."""
    for key in section.model_fields_set:
        value = getattr(section, key)
        for marker in type(section).model_fields[key].metadata:
            if not isinstance(marker, MethodOf) or value is None:
                continue
            names = [value] if isinstance(value, str) else value
            for name in names:
                _check_name(name, method_names(marker), "method", f"{settings_file}: `{section_name}.{key}`")


def _check_name(name: str, valid_names: Sequence[str], noun: str, location: str) -> None:
    if name not in valid_names:
        raise UsageError(
            f'{location}: no {noun} "{name}". Did you mean "{nearest(name, valid_names)}"? '
            f"The choices are {', '.join(valid_names)}."
        )
