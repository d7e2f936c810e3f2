"""Tells the operator about a failed run, or a night with no data, through the Apprise URL in `run.notify`.

The URL may contain secrets, so no message repeats it.
"""

import os

from roadlake.data_lake.errors import RoadlakeError, UsageError
from roadlake.data_lake.site import Site


def check_notify_url(site: Site) -> None:
    """Raise a UsageError if `run.notify` is set to something that Apprise cannot send to."""
    import apprise

    url = site.settings.run.notify
    if url and not apprise.Apprise().add(os.path.expandvars(url)):
        raise UsageError('`run.notify` is not an Apprise URL, such as "json://host/path" or "mailto://...".')


def notify(site: Site, title: str, lines: list[str]) -> None:
    """Send a message, if `run.notify` is set. Raise a RoadlakeError if it cannot be sent."""
    url = site.settings.run.notify
    if url is None:
        return
    import apprise

    sender = apprise.Apprise(os.path.expandvars(url))
    title = f"roadlake, {site.path.name}: {title}"
    if not sender.notify(title=title, body="\n".join(lines), body_format=apprise.NotifyFormat.TEXT):
        raise RoadlakeError("the notification to `run.notify` could not be sent.")
