"""Writes settings.md from the settings' own definitions."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from roadlake.data_lake.settings import Settings
from roadlake.data_lake.settings.load import section_in
from roadlake.data_lake.settings.section import MethodOf, Section
from roadlake.tasks.orchestration.sites import method_names

INTRODUCTION = """# Settings

A site's settings stand in its `roadlake.toml`. Only `timezone` is required. An unknown key or a wrong value stops any
command with exit status 2, and the message names the key and the nearest valid one. Cron lines and `notify` are checked
when `roadlake serve` starts. Changing a setting makes stale only the steps that use it; `[run]`, `[schedule]` and
`[lake]` change no result. [Your own data](data.md) has examples of `[[source]]`, and [Methods](methods/README.md)
explains the choices.

| environment variable | meaning |
| --- | --- |
| `ROADLAKE_SITE` | The site, where `--site` is not given. Deployments always take it from here. |
| `ROADLAKE_THREADS` | Threads that one step's compiled loops may use. By default, one per core. |
| `PREFECT_API_URL` | A Prefect server of your own, for `roadlake run` to report to. |
| `PREFECT_SERVER_API_AUTH_STRING` | `user:password` for the UI of `roadlake serve`. |"""


def row(key: str, field: FieldInfo) -> str:
    choices = [name for marker in field.metadata if isinstance(marker, MethodOf) for name in method_names(marker)]
    choices += get_args(field.annotation) if get_origin(field.annotation) is Literal else []
    meaning = (field.description or "").replace("|", "\\|")
    meaning += f" Choices: {', '.join(f'`{name}`' for name in choices)}." if choices else ""
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    shown = "required" if field.is_required() else "" if default in (None, {}, ()) else f"`{json.dumps(default)}`"
    return f"| `{key}` | {shown} | {meaning} |"


def tables(section: type[Section], path: str, title: str) -> Iterator[str]:
    nested = {key: inner for key, field in section.model_fields.items() if (inner := section_in(field.annotation))}
    rows = [row(key, field) for key, field in section.model_fields.items() if key not in nested]
    yield "\n".join([f"## {title}\n", "| key | default | meaning |", "| --- | --- | --- |", *rows])
    for key, inner in nested.items():
        repeats = get_origin(section.model_fields[key].annotation) is tuple
        yield from tables(inner, f"{path}{key}.", f"`[[{path}{key}]]`" if repeats else f"`[{path}{key}]`")


def page() -> str:
    return "\n\n".join([INTRODUCTION, *tables(Settings, "", "The site")]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), "utf-8")
