"""The entries under "Needs attention", and how those about failed steps and rejected rows are worded."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Failure
from roadlake.tasks.shared.rejections import describe_rejections
from roadlake.tasks.shared.text import format_count, format_list

MAX_NAMES = 4  # steps or days that an alert writes out

# The records of `report` store these names.
AlertKind = Literal["failed", "refused", "missing", "late", "outage", "rejected", "broken", "inventory", "check"]


class AlertWords(NamedTuple):
    label: str  # before the alert's text
    in_table: str  # in the index's row of the day


ALERT_WORDS: dict[AlertKind, AlertWords] = {
    "failed": AlertWords("Failed", "failed step"),
    "refused": AlertWords("Refused", "refused"),
    "missing": AlertWords("Missing", "readings missing"),
    "late": AlertWords("Late", "late feed"),
    "outage": AlertWords("Outage", "outage"),
    "rejected": AlertWords("Rejected", "rows rejected"),
    "broken": AlertWords("Broken", "broken detectors"),
    "inventory": AlertWords("Stations", "station list"),
    "check": AlertWords("Check", "to check"),
}


class Alert(NamedTuple):
    """One entry under "Needs attention". A report's record stores `kind` and `text`, for the index."""

    kind: AlertKind
    text: str
    details: Sequence[str] = ()
    page: str | None = None  # the page that has the details


def failure_alerts(failures: list[Failure]) -> list[Alert]:
    """Return an alert for each step that failed, and for each that refused days. The newest days come first."""
    groups = defaultdict(list)
    for failure in reversed(failures):
        groups[failure.step, failure.refused].append(failure)
    alerts = []
    for (step, is_refused), group in groups.items():
        days = format_list([str(failure.day) for failure in group if failure.day], MAX_NAMES)
        distinct_messages = list(dict.fromkeys(failure.message for failure in group))
        if is_refused:
            alerts.append(Alert("refused", f"The step {step} refused {days or 'its input'}.", distinct_messages))
        else:
            when = f" for {days}" if days else ""
            alerts.append(Alert("failed", f"The step {step} failed{when}.", distinct_messages))
    return alerts


def rejection_alerts(site: Site, percents: Mapping[str, int]) -> list[Alert]:
    """Return an alert for these files of `rejected_percents`, if there are any."""
    if not percents:
        return []
    if len(percents) == 1:
        ((name, percent),) = percents.items()
        text = f"{percent}% of the rows of {name} were rejected."
    else:
        text = f"Up to {max(percents.values())}% of the rows of {format_count(len(percents), 'file')} were rejected."
    return [Alert("rejected", f"{text} The view `rejected` lists them.", describe_rejections(site, percents))]
