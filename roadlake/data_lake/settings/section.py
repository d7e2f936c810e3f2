"""What the sections of roadlake.toml share: their base class, the marker for method names, and the time-zone check."""

from dataclasses import dataclass
from difflib import get_close_matches

from pydantic import BaseModel, ConfigDict

from roadlake.data_lake.time_zones import zone_names

MIN_ZONE_SIMILARITY = 0.8  # with a lower cutoff, `CST` would be taken for a misspelt `EST`


class Section(BaseModel):
    """A table of roadlake.toml. Each field's `description` is its entry in docs/settings.md."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


@dataclass(frozen=True)
class MethodOf:
    """Marks a setting that holds the name of one method, or of several: `Annotated[str, MethodOf("kriging")]`.

    This package may not import the models, so `tasks.orchestration.sites` checks the names.

    Attributes:
        family: The subpackage of `roadlake.models` whose `METHODS` table has the valid names.
        extra_names: Names that are valid too, but are not in that table.
    """

    family: str
    extra_names: tuple[str, ...] = ("auto",)


def checked_zone(name: str) -> str:
    """Return `name` if it is an IANA time zone. Otherwise raise a ValueError that suggests one."""
    if name not in zone_names():
        raise ValueError(f"no such time zone. {_suggest_zone(name)}")
    return name


def _suggest_zone(name: str) -> str:
    """Match a zone by its full name or by its city. If a city has several zones, the shortest name is suggested."""
    zone_by_spelling = {}
    for zone in sorted(zone_names(), key=lambda zone: (-len(zone), zone)):
        city = zone.rpartition("/")[2]
        zone_by_spelling[zone.lower()] = zone
        zone_by_spelling[city.lower()] = zone
    spelling = name.lower().replace(" ", "_")
    matches = get_close_matches(spelling, zone_by_spelling, n=1, cutoff=MIN_ZONE_SIMILARITY)
    if matches:
        return f'Did you mean "{zone_by_spelling[matches[0]]}"?'
    return 'Name a region and a city, such as "America/Chicago" or "Europe/Berlin".'
