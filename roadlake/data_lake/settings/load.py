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
MAX_SUGGESTED_SITES = 3  # keeps the message to one line

KeyPath = Sequence[str | int]  # names of sections and keys, and positions in lists, as pydantic gives them


def load_settings(path: Path) -> Settings:
    """Read a roadlake.toml, in UTF-8 or in the UTF-16 of Windows editors. Any problem raises a UsageError."""
    try:
        content = path.read_bytes()
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        table = tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except (FileNotFoundError, NotADirectoryError):
        raise UsageError(f"{path.parent} is not a site: it has no {path.name}. {_suggest_site(path.parent)}") from None
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}, line {line}: not UTF-8. Save the file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path}: not valid TOML: {error}") from None
    return parse_settings(table, str(path))


def parse_settings(table: dict[str, Any], origin: str) -> Settings:
    """Validate parsed TOML. The message of the UsageError begins with `origin`, and explains the first problem."""
    try:
        return Settings.model_validate(table)
    except ValidationError as error:
        # A misspelt key is also reported as a missing one, and the misspelling is the more useful message.
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise UsageError(f"{origin}: {_explain(problem)}") from None


def section_in(annotation: Any) -> type[Section] | None:
    """The section that a field of this type holds, alone or as a list. None for a plain value."""
    for candidate in (annotation, *get_args(annotation)):
        if isinstance(candidate, type) and issubclass(candidate, Section):
            return candidate
    return None


def _suggest_site(folder: Path) -> str:
    """The user is most often in a subfolder of the site, or in the folder just above it."""
    with suppress(OSError):
        sites = [parent for parent in folder.parents if (parent / SETTINGS_FILE).is_file()][:1]
        if not sites:
            sites = sorted(path.parent for path in folder.glob(f"*/{SETTINGS_FILE}"))
        if sites:
            flags = [f"--site {shlex.quote(str(site))}" for site in sites[:MAX_SUGGESTED_SITES]]
            return f"Did you mean {' or '.join(flags)}?"
    return "Make one with `roadlake init --timezone TZ`, or name the site with --site."


def _explain(problem: ErrorDetails) -> str:
    """One line that names the key, the value and what is wrong with it."""
    key_path = [part for part in problem["loc"] if part != "[key]"]
    key = _format_key(key_path)
    if problem["type"] == "missing":
        return f"`{key}` is required."
    if problem["type"] == "extra_forbidden":
        return f"unknown key `{key}`. {_suggest_key(key_path)}"
    cause = _describe_bad_value(problem, key)
    if isinstance(problem["input"], dict):
        return f"`{key}`: {cause}"
    value = json.dumps(problem["input"], default=str, ensure_ascii=False)
    return f"`{key}` = {value}: {cause}"


def _describe_bad_value(problem: ErrorDetails, key: str) -> str:
    if problem["type"] == "model_type":
        return f"it should be a section, written [{key}]"
    if problem["type"] in ("tuple_type", "list_type"):
        if isinstance(problem["input"], dict):
            return f"write each block as [[{key}]]"
        return "it should be a list, in brackets"
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] == "literal_error":
        valid_values = re.findall(r"'([^']*)'", problem["ctx"]["expected"])
        if valid_values:
            cause += f'. Did you mean "{nearest(str(problem["input"]), valid_values)}"?'
    return cause


def _format_key(key_path: KeyPath) -> str:
    """Such as `source[1].stamp`. Blocks are counted from 1."""
    parts = [f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key_path]
    return "".join(parts).lstrip(".")


def _suggest_key(key_path: KeyPath) -> str:
    section: type[Section] = Settings
    for part in key_path[:-1]:
        if isinstance(part, str):
            section = section_in(section.model_fields[part].annotation) or section
    key = str(key_path[-1])
    if section is not Settings and key in Settings.model_fields:
        return f"Put `{key}` above the first section."
    return f"Did you mean `{nearest(key, section.model_fields)}`?"
