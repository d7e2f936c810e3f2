"""The index: what is wrong now, the trends, and a link to each day."""

from collections import defaultdict
from datetime import date

from roadlake.data_lake.store.record import Failure, Record
from roadlake.tasks.report.render import Alert, render
from roadlake.tasks.shared.text import format_count, format_list
from roadlake.units import US_UNITS


def index_page(
    records: dict[date, Record], failures: list[Failure], unreadable: dict[str, str], present: set[str]
) -> str:
    """`present` names the files of the folder."""
    days = [{"day": str(day), "weekday": f"{day:%a}", **record.facts} for day, record in records.items()]
    alerts = _failed(failures)
    if unreadable:
        reasons = [reason if name in reason else f"{name}: {reason}" for name, reason in unreadable.items()]
        alerts.append(Alert("failed", f"{format_count(len(unreadable), 'file')} could not be read.", reasons))
    newest = [Alert(*alert) for alert in (records[max(records)].facts.get("alerts", ()) if records else ())]
    alerts += [alert._replace(text=f"{max(records)}: {alert.text}") for alert in newest if alert.kind != "failed"]
    trends = [{name: value for name, value in day.items() if name != "alerts"} for day in days]
    return render("index.html", US_UNITS, days=days[::-1], alerts=alerts, data=trends, present=present)


def _failed(failures: list[Failure]) -> list[Alert]:
    by_step = defaultdict(list)
    for failure in reversed(failures):
        by_step[failure.step].append(failure)
    alerts = []
    for step, its in by_step.items():
        days = [str(failure.day) for failure in its if failure.day]
        messages = list(dict.fromkeys(failure.message for failure in its))
        alerts.append(
            Alert("failed", f"The step {step} failed{f' for {format_list(days, 4)}' if days else ''}.", messages)
        )
    return alerts
