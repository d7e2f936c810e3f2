"""Tells the operator about a failed run, through the Apprise URL in `run.notify`.

The failure may be in the settings themselves. So the URL is also found in a file that does not validate, and the last
good one is kept in .roadlake/, with its variables unexpanded. It may contain secrets, so no message repeats it.
"""

import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from roadlake.data_lake.errors import RoadlakeError, UsageError
from roadlake.data_lake.settings.load import SETTINGS_FILE, load_settings
from roadlake.data_lake.site import PRIVATE_FOLDER, Site

LAST_GOOD_FILE = "notify.url"
_OWNER_ONLY = 0o600
_NOTIFY_LINE = re.compile(r"^[ \t]*(?:run\.)?(notify[ \t]*=.*)$", re.M)
_VARIABLE = re.compile(r"\$\{(?P<braced>\w+)\}|\$(?P<bare>\w+)")
_ALREADY_ENCODED = re.compile(r"(?:[\w.~!$'()*+,;=-]|%[0-9A-Fa-f]{2})*", re.A)
_LOGIN = re.compile(r"\w+://(?P<login>[^/?#]*)@")
# A mail password may hold any character, so it ends at the first @ that a host follows. Digits alone are a port.
_MAIL_LOGIN = re.compile(
    r"mailtos?://(?P<login>[^/?#:]*:(?!\d+(?:[/?]\w+[=@]|/\?)).*?)@[\w.${}-]+(?::[\w${}]+)?(?=$|/$|/?\?\w+=|/[^/@]+@[^@]+$)"
)


def check_notify_url(site: Site) -> None:
    """Raise a UsageError if `run.notify` cannot be used. Otherwise keep it as the last good one."""
    template = site.settings.run.notify
    last_good_file = site.private / LAST_GOOD_FILE
    if not template:
        last_good_file.unlink(missing_ok=True)
    elif template == _last_good_template(site.path):
        expand_url(template)  # importing Apprise would double the time of a run with nothing to do
    else:
        _usable_url(template)
        with suppress(OSError):
            site.private.mkdir(exist_ok=True)
            last_good_file.touch(_OWNER_ONLY)
            last_good_file.write_text(template, encoding="utf-8")


def notify_problems(site: Site) -> list[str]:
    """What is wrong with `run.notify`. A run fails for it, but does its work first: the night matters more."""
    try:
        check_notify_url(site)
    except UsageError as error:
        return [str(error)]
    return []


def notify(site_path: Path, title: str, message: str) -> None:
    """Send a message as a failure, if `run.notify` is set. Raise a RoadlakeError if it cannot be sent."""
    url = _find_url(site_path)
    if url is None:
        return
    import apprise

    is_sent = apprise.Apprise(url).notify(
        title=f"roadlake, {site_path.name}: {title}",
        body=message,
        notify_type=apprise.NotifyType.FAILURE,
        body_format=apprise.NotifyFormat.TEXT,
    )
    if not is_sent:
        raise RoadlakeError("the notification to `run.notify` could not be sent. The next run tries again.")


def expand_url(template: str) -> str:
    """Fill in the environment variables, and percent-encode the login and any variable in the query.

    Elsewhere a variable stays as it is, since it may hold several parts of the URL, or all of it.
    """
    match = _MAIL_LOGIN.match(template) or _LOGIN.match(template)
    if match is None:
        return _expand_address(template)
    user, colon, password = _fill_in(match["login"]).partition(":")
    login = _encode(user) + colon + _encode(password)
    return template[: match.start("login")] + login + _expand_address(template[match.end("login") :])


def _expand_address(template: str) -> str:
    address, question_mark, query = template.partition("?")
    # A variable that is the value of a parameter is encoded. One that holds whole parameters is not.
    query = re.sub(rf"(?<==)(?:{_VARIABLE.pattern})", lambda variable: _encode(_value_of(variable)), query)
    return _fill_in(address) + question_mark + _fill_in(query)


def _fill_in(text: str) -> str:
    return _VARIABLE.sub(_value_of, text)


def _value_of(variable: re.Match[str]) -> str:
    if variable["bare"]:  # without braces, it may just be a password with a dollar sign
        return os.environ.get(variable["bare"], variable[0])
    if not os.environ.get(variable["braced"]):
        raise UsageError(f"`run.notify` needs the environment variable {variable['braced']}, which is not set.")
    return os.environ[variable["braced"]]


def _encode(text: str) -> str:
    return text if _ALREADY_ENCODED.fullmatch(text) else quote(text, safe="")


def _usable_url(template: str) -> str:
    import apprise

    url = expand_url(template)
    if not apprise.Apprise().add(url):
        raise UsageError('`run.notify` is not an Apprise URL, such as "json://host/path" or "mailtos://...".')
    return url


def _find_url(site_path: Path) -> str | None:
    """Return the URL in the settings, or else the last good one. None if the site sends no notifications."""
    try:
        template = load_settings(site_path / SETTINGS_FILE).run.notify
        if not template:
            return None
    except UsageError:
        template = _template_in_broken_settings(site_path)
    errors = []
    for candidate in filter(None, [template, _last_good_template(site_path)]):
        try:
            return _usable_url(candidate)
        except UsageError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return None


def _template_in_broken_settings(site_path: Path) -> str | None:
    with suppress(OSError, tomllib.TOMLDecodeError):
        if line := _NOTIFY_LINE.search((site_path / SETTINGS_FILE).read_text(encoding="utf-8", errors="replace")):
            return str(tomllib.loads(line[1])["notify"])
    return None


def _last_good_template(site_path: Path) -> str | None:
    with suppress(OSError, ValueError):
        return (site_path / PRIVATE_FOLDER / LAST_GOOD_FILE).read_text(encoding="utf-8")
    return None
