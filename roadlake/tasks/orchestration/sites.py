"""Opens a site with its settings fully checked: the names of methods are known only here, above the models."""

import os
from importlib import import_module
from pathlib import Path

from roadlake.data_lake.errors import UsageError, nearest
from roadlake.data_lake.settings.load import SETTINGS_FILE
from roadlake.data_lake.settings.section import MethodOf, Section
from roadlake.data_lake.site import Site
from roadlake.models import SPARE_CACHE_VARIABLE


def open_site(path: Path | str) -> Site:
    site = Site.open(path)
    os.environ[SPARE_CACHE_VARIABLE] = str(site.private / "kernels")  # so the processes of a run inherit it
    for name, section in site.settings:
        if isinstance(section, Section):
            _check_methods(section, f"{site.path / SETTINGS_FILE}: `{name}")
    return site


def method_names(marker: MethodOf) -> list[str]:
    return [*marker.extra_names, *import_module(f"roadlake.models.{marker.family}").METHODS]


def _check_methods(section: Section, place: str) -> None:
    for key in section.model_fields_set:
        value = getattr(section, key)
        for marker in type(section).model_fields[key].metadata:
            if isinstance(marker, MethodOf):
                known = method_names(marker)
                for name in [value] if isinstance(value, str) else value or ():
                    if name not in known:
                        raise UsageError(
                            f'{place}.{key}`: no method "{name}". Did you mean "{nearest(name, known)}"? '
                            f"The choices are {', '.join(known)}."
                        )
