"""What a run did, in a few lines: for the terminal, the Prefect artifact and notifications."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import date, timedelta
from itertools import groupby

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH
from roadlake.flows import hints
from roadlake.flows.pipeline import Outcome
from roadlake.tasks.report.scoreboard import SCORED_STEPS, scoreboard

MAX_LISTED = 8
IN_THE_LOG = "the run's log in the UI of `roadlake serve`"
OVERWRITTEN = "A changed file replaces all its earlier rows, so give each delivery a name of its own"
SCORE_HEADER = ("step", "method", "mean error", "against the baseline", "error bar held")


def spans(days: Iterable[date]) -> str:
    """Runs of consecutive days, such as `2024-07-08 to 2024-07-10, 2024-07-15`."""
    ordered = sorted(set(days))
    runs = [[day for _, day in run] for _, run in groupby(enumerate(ordered), lambda at: at[1] - timedelta(at[0]))]
    texts = [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return ", ".join(texts) if len(texts) <= 3 else f"{len(ordered)} days between {ordered[0]} and {ordered[-1]}"


def shortened(lines: list[str], where: str) -> list[str]:
    more = len(lines) - MAX_LISTED
    return lines if more <= 1 else [*lines[:MAX_LISTED], f"and {more} more: see {where}"]


def work_done(site: Site, outcome: Outcome) -> list[tuple[str, str]]:
    """(label, text) pairs."""
    read = outcome.ingested
    days = {record.day for record in outcome.published if record.day} | set(read.days if read else ())
    lines = [("Days", spans(days) or ("none were out of date" if outcome.ok else "none were published"))]
    if read and read.files:
        counts = {"rejected": read.rejected, "duplicates": read.duplicates, "empty": read.empty}
        others = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count or name == "rejected")
        lines.append(("Rows", f"{read.rows:,} read from {read.files:,} file{'s' * (read.files > 1)}; {others}"))
    if prepared := _newest(outcome, "prepare"):
        status = Counter(site.lake.read(DETECTOR_HEALTH, prepared)["status"])
        verdicts = ", ".join(f"{status[name]:,} {name}" for name in ("good", "suspect", "bad", "no_data"))
        lines.append(("Detectors", f"{verdicts} on {prepared}"))
    return lines


def unreadable_lines(reasons: dict[str, str]) -> list[str]:
    """The same reason for many files is said once."""
    files: dict[str, list[str]] = defaultdict(list)
    for file, reason in reasons.items():
        files[reason].append(file)
    lines = []
    for reason, (first, *others) in files.items():
        who = f"{first} and {len(others):,} more" if others else first
        lines.append(reason if who in reason else f"{who}: {reason}")
    return lines


def problems(outcome: Outcome) -> list[str]:
    lines = unreadable_lines(outcome.ingested.unreadable if outcome.ingested else {})
    days = _days_by_text((f"{failure.step}: {failure.message}", failure.day) for failure in outcome.failures)
    return shortened(lines, "`roadlake status`") + shortened(days, "`roadlake status`")


def notes(site: Site, outcome: Outcome) -> list[str]:
    steps = _days_by_text((f"{r.step}: {note}", r.day) for r in outcome.published for note in r.notes)
    read = outcome.ingested.notes if outcome.ingested else []
    prepared = _newest(outcome, "prepare")
    set_up = hints.on_files(site, outcome.ingested) + (hints.on_step(site, prepared) if prepared else [])
    if days := hints.emptied(site, outcome.ingested):
        set_up.insert(0, f"no readings are left for {spans(days)}. {OVERWRITTEN}")
    return outcome.notes + set_up + shortened(read, IN_THE_LOG) + shortened(steps, IN_THE_LOG)


def scores(site: Site, outcome: Outcome) -> list[tuple[str, ...]]:
    """Under SCORE_HEADER: the speed and flow of each branch that ran, on the newest day for which any did."""
    day = max(filter(None, (_newest(outcome, step) for step in SCORED_STEPS)), default=None)
    rows: list[tuple[str, ...]] = []
    for entry in scoreboard(site, day) if day else ():
        if entry.variable.unit and _newest(outcome, entry.step) == day:
            result = entry.published
            method = result.methods[0] + (" and others" if len(result.methods) > 1 else "")
            gain = "it is the baseline" if method == entry.baseline else _compared(result.gain, entry.baseline)
            target = entry.scoring.target_coverage
            coverage = "" if result.coverage is None else f"{result.coverage:.0%} (aim: {target:.0%})"
            rows.append((entry.step, method, entry.variable.format(result.mae), gain, coverage))
    return rows


def _compared(gain: float | None, baseline: str | None) -> str:
    """`gain` is the share of the baseline's error that is saved."""
    if gain is None:
        return ""
    percent = round(100 * gain)
    return f"{abs(percent)}% {'less' if percent > 0 else 'more'} than {baseline}" if percent else f"same as {baseline}"


def _newest(outcome: Outcome, step: str) -> date | None:
    return max((record.day for record in outcome.published if record.step == step and record.day), default=None)


def _days_by_text(items: Iterable[tuple[str, date | None]]) -> list[str]:
    """The same message on many days is said once."""
    days: dict[str, list[date]] = defaultdict(list)
    for text, day in items:
        days[text] += [day] if day else []
    return [f"{text} ({spans(on)})" if on else text for text, on in days.items()]
