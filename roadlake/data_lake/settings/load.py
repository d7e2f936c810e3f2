"""Reads roadlake.toml, and turns whatever is wrong with it into one clear message."""

import codecs
import json
import re
import shlex
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from roadlake.data_lake.errors import UsageError, nearest
from roadlake.data_lake.settings import Settings
from roadlake.data_lake.settings.section import Section

SETTINGS_FILE = "roadlake.toml"
MAX_HINTS = 3


def load_settings(path: Path) -> Settings:
    try:
        raw = path.read_bytes()
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        table = tomllib.loads(raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except (FileNotFoundError, NotADirectoryError):
        raise UsageError(f"{path.parent} is not a site: it has no {path.name}. {_site_hint(path.parent)}") from None
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}, line {line}: not UTF-8. Save the file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path}: not valid TOML: {error}") from None
    return parse_settings(table, str(path))


def parse_settings(table: dict[str, Any], origin: str) -> Settings:
    try:
        return Settings.model_validate(table)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and the misspelling is the better message.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise UsageError(f"{origin}: {_explain(first)}") from None


def section_in(annotation: Any) -> type[Section] | None:
    """The section that a field holds, alone or as a list."""
    kinds = (annotation, *get_args(annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Section)), None)


def _site_hint(folder: Path) -> str:
    """Mostly the user stands inside the site, or just outside it."""
    with suppress(OSError):
        above = [parent for parent in folder.parents if (parent / SETTINGS_FILE).is_file()]
        if near := above[:1] or sorted(path.parent for path in folder.glob(f"*/{SETTINGS_FILE}")):
            return f"Did you mean {' or '.join(f'--site {shlex.quote(str(site))}' for site in near[:MAX_HINTS])}?"
    return "Make one with `roadlake init --timezone TZ`, or name the site with --site."


def _explain(problem: ErrorDetails) -> str:
    place = [part for part in problem["loc"] if part != "[key]"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if problem["type"] == "missing":
        return f"`{key}` is required."
    if problem["type"] == "extra_forbidden":
        return f"unknown key `{key}`. {_key_hint(place)}"
    given = problem["input"]
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", problem["ctx"]["expected"])
        cause += f'. Did you mean "{nearest(str(given), choices)}"?' if choices else ""
    elif problem["type"] == "model_type":
        cause = f"it should be a section, written [{key}]"
    elif problem["type"] in ("tuple_type", "list_type"):
        cause = f"write each block as [[{key}]]" if isinstance(given, dict) else "it should be a list, in brackets"
    shown = "" if isinstance(given, dict) else f" = {json.dumps(given, default=str, ensure_ascii=False)}"
    return f"`{key}`{shown}: {cause}"


def _key_hint(place: Sequence[str | int]) -> str:
    section: type[Section] = Settings
    for part in place[:-1]:
        if isinstance(part, str):
            section = section_in(section.model_fields[part].annotation) or section
    key = str(place[-1])
    if section is not Settings and key in Settings.model_fields:
        return f"Put `{key}` above the first section."
    return f"Did you mean `{nearest(key, section.model_fields)}`?"
