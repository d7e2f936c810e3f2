"""The one list of steps: what each does, what it reads, and which settings it uses.

Everything else derives from the declarations in `STEPS`: the planner's fingerprints, the stages of a run, the branches
that can be scheduled, the names that `--only` accepts, the order of a rollback, and what the report lists.
docs/extending.md shows how to add a step.

`ingest` is not in `STEPS`. It keeps state and works on files, not on days, so every run begins with it.

The command line imports this module at start-up, so it must import no step and no large library.
"""

from collections.abc import Iterable, Mapping
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING

from roadlake.data_lake.events import CAUSES, CLOSURE, CORRECTIONS, EVENT_KINDS
from roadlake.tasks.step import Scoring, Step

if TYPE_CHECKING:
    from roadlake.data_lake.settings import Settings

CALIBRATION_DAYS = 7  # how far back a detector is remembered, with its status and its calibration
COMPARISON_DAYS = 28  # how far back `prepare` looks for the usual ratios between detectors
DETECT_WINDOW_DAYS = 28  # how far back `detect` looks for the usual day
OUTLOOK_WINDOW_DAYS = 70  # ten of each weekday
OUTLOOK_MEMORY_DAYS = 425  # a year, the five weeks by which Easter moves, and the weeks before that
REPORT_WINDOW_DAYS = 28  # how far back a report looks for the usual day
ALL_TABLES = ("*",)  # in `reads`: every table that the step stores


def _forecast_window_days(settings: "Settings") -> int:
    return settings.forecast.history_days + CALIBRATION_DAYS


_STRAIGHT_LINE = "a straight line between readings"
_DETECTOR_TABLES = ("readings", "detectors_seen", "detector_hours", "detectors_omitting_zeros")
_STATION_VALUES = ("observed", "observed_quarter_hours")
_OUTLOOK_INPUTS = (*_STATION_VALUES, "closures", "detector_health")
_FORECAST_INPUTS = {
    "ingest": _DETECTOR_TABLES,
    "prepare": ("observed", "detector_health", "detector_faults", "detector_calibration"),
}
_TRAINING_INPUTS = _FORECAST_INPUTS | {"prepare": (*_FORECAST_INPUTS["prepare"], "closures")}

# The steps between `ingest` and `report`. Each comes after the steps that it reads.
_DATA_STEPS = (
    Step(
        name="prepare",
        description="Checks the detectors, estimates speeds at single loops, and puts readings on a regular grid.",
        module="prepare",
        revision=2,
        needs="ingest",
        reads={"ingest": _DETECTOR_TABLES},
        reads_history={"ingest": _DETECTOR_TABLES},
        window_days=lambda _: COMPARISON_DAYS,
        sections=("prepare",),
        uses_calendar=True,
        event_kinds=CORRECTIONS,
        site_files="expectations/*",
        is_partitioned=True,
    ),
    Step(
        name="reconstruct",
        description="Divides each interval's mean into values at a finer step.",
        module="reconstruct",
        revision=2,
        needs="prepare",
        reads={"prepare": ("observed",), "ingest": ("readings",)},
        holds_contests=True,
        sections=("reconstruct",),
        branch="reconstruct",
        priority=1,
        scoring=Scoring(
            title="Within an interval",
            scored_on="readings that were merged",
            baselines={"stepwise": "holding each mean"},
            position=3,
            has_trend=False,
        ),
    ),
    Step(
        name="estimate",
        description="Estimates speed, density and flow between the stations.",
        module="estimate",
        revision=2,
        needs="prepare",
        reads={"prepare": ("observed",), "ingest": ("probes", "detectors_seen")},
        reads_history={"prepare": ("observed",)},
        window_days=lambda settings: settings.estimate.history_days,
        holds_contests=True,
        sections=("estimate",),
        branch="estimate",
        priority=2,
        scoring=Scoring(
            title="Between stations",
            scored_on="stations that were hidden",
            baselines={"linear": _STRAIGHT_LINE},
            position=2,
        ),
    ),
    Step(
        name="impute",
        description="Fills the gaps in each station's values.",
        module="impute",
        revision=2,
        needs="prepare",
        reads={
            "prepare": ("observed", "lane_traffic", "detector_health", "detector_faults"),
            "ingest": ("readings", "detectors_seen"),
        },
        reads_history={"prepare": ("observed", "lane_traffic", "detector_faults")},
        reads_memory={"prepare": ("detector_summary", "observed_hours", "observed", "lane_traffic", "detector_faults")},
        window_days=lambda settings: settings.impute.history_days,
        holds_contests=True,
        sections=("impute",),
        uses_calendar=True,
        event_kinds=CORRECTIONS,
        window_event_kinds=CAUSES,
        branch="impute",
        priority=3,
        scoring=Scoring(
            title="Filling gaps",
            scored_on="readings that were hidden",
            baselines={
                "mean": "the mean of the other sensors",
                "linear": _STRAIGHT_LINE,
                "history": "the usual value for the time of day",
            },
            position=1,
        ),
    ),
    Step(
        name="detect",
        description="Finds queues and events, and splits the delay by place and cause.",
        module="detect",
        revision=1,
        needs="impute",
        reads={
            "impute": ("traffic",),
            "prepare": ("closures", "detector_faults", "detector_health"),
            "ingest": ("detectors_seen",),
        },
        reads_history={"impute": ("traffic",), "prepare": ("closures", "detector_faults")},
        window_days=lambda _: DETECT_WINDOW_DAYS,
        uses_calendar=True,
        event_kinds=EVENT_KINDS,
        window_event_kinds=CAUSES,
        branch="impute",
    ),
    Step(
        name="train",
        description="Selects and fits the forecasting model.",
        module="forecast.train",
        revision=3,
        needs="prepare",
        reads=_TRAINING_INPUTS,
        reads_history=_TRAINING_INPUTS,
        window_days=_forecast_window_days,
        holds_contests=True,
        sections=("forecast",),
        uses_calendar=True,
        days_ahead=1,
        event_kinds=EVENT_KINDS,
        every_days=lambda settings: settings.forecast.retrain_every_days,
        branch="forecast",
        priority=4,
        loads_window=True,
    ),
    Step(
        name="forecast",
        description="Replays the day's forecasts with the newest earlier model, and scores them.",
        module="forecast.replay",
        revision=2,
        needs="prepare",
        reads=_FORECAST_INPUTS,
        reads_history=_FORECAST_INPUTS,
        window_days=_forecast_window_days,
        model_from="train",
        sections=("forecast",),
        uses_calendar=True,
        days_ahead=1,
        event_kinds=CORRECTIONS,
        branch="forecast",
        scoring=Scoring(
            title="Forecasting",
            scored_on="what then happened",
            baselines={"persistence": "assuming no change"},
            nominal_coverage=0.8,
            position=4,
        ),
    ),
    Step(
        name="outlook",
        description="Forecasts speed, flow and travel times for the seven days after its day.",
        module="outlook.step",
        revision=1,
        needs="prepare",
        reads={"prepare": _OUTLOOK_INPUTS, "ingest": ("detectors_seen",)},
        reads_history={"prepare": _OUTLOOK_INPUTS},
        window_days=lambda _: OUTLOOK_WINDOW_DAYS,
        reads_memory={"prepare": (*_STATION_VALUES, "closures")},
        memory_days=OUTLOOK_MEMORY_DAYS,
        holds_contests=True,
        uses_calendar=True,
        days_ahead=10,  # the week, and a long weekend that begins at its end
        event_kinds=(CLOSURE, *CAUSES),
        window_event_kinds=CAUSES,
        events_ahead={CLOSURE: 7, "work_zone": 1},
        branch="outlook",
        scoring=Scoring(
            title="The week ahead",
            scored_on="what then happened",
            baselines={
                "day_profile": "the median of the last ten like days",
                "week_profile": "the median of the same weekday in the last ten weeks",
            },
            nominal_coverage=0.8,
            position=5,
        ),
    ),
    Step(
        name="score_outlook",
        description="Scores the earlier outlooks on its day. It runs whenever `outlook` does.",
        module="outlook.scoring",
        revision=1,
        needs="prepare",
        reads={"prepare": _STATION_VALUES, "ingest": ("detectors_seen",)},
        reads_history={"outlook": ALL_TABLES},
        window_days=lambda _: 7,
        branch="outlook",
        runs_with="outlook",
    ),
)

_INGEST_DESCRIPTION = "Reads the new and changed files in inbox/."
_REPORT = Step(
    name="report",
    description="Computes travel times, and writes the day's page.",
    module="report",
    revision=2,
    needs="ingest",
    reads={"ingest": ALL_TABLES} | {step.name: ALL_TABLES for step in _DATA_STEPS},
    reads_history={
        "ingest": ("readings", "probes", "detectors_seen"),
        "prepare": ("observed", "detector_health"),
        "impute": ("traffic",),
        "detect": ("corridor_events",),
    },
    window_days=lambda _: REPORT_WINDOW_DAYS,
    uses_calendar=True,
    event_kinds=EVENT_KINDS,
    reads_rejections=True,
    shows_units=True,
)


def _index_by_name(*steps: Step) -> dict[str, Step]:
    by_name: dict[str, Step] = {}
    for step in steps:
        unknown = step.upstream - {"ingest", *by_name}
        if unknown:
            raise ValueError(f"step {step.name} reads {', '.join(sorted(unknown))}, which must be declared before it")
        by_name[step.name] = step
    return by_name


def _group_into_stages(steps: Mapping[str, Step]) -> tuple[tuple[str, ...], ...]:
    """Put each step into the first stage that follows all the steps that it reads."""
    sorter = TopologicalSorter({name: step.upstream - {"ingest"} for name, step in steps.items()})
    sorter.prepare()
    stages = []
    while sorter.is_active():
        ready = sorter.get_ready()
        stages.append(tuple(sorted(ready, key=lambda name: (-steps[name].priority, name))))
        sorter.done(*ready)
    return tuple(stages)


def _group_into_branches(steps: Mapping[str, Step]) -> dict[str, tuple[str, ...]]:
    branches: dict[str, tuple[str, ...]] = {}
    for step in steps.values():
        if step.branch:
            branches[step.branch] = (*branches.get(step.branch, ()), step.name)
    return branches


def _list_scorings(steps: Mapping[str, Step]) -> dict[str, Scoring]:
    scorings = {name: step.scoring for name, step in steps.items() if step.scoring}
    return dict(sorted(scorings.items(), key=lambda item: item[1].position))


STEPS = _index_by_name(*_DATA_STEPS, _REPORT)
STEP_NAMES = ("ingest", *STEPS)
DESCRIPTIONS = {"ingest": _INGEST_DESCRIPTION} | {name: step.description for name, step in STEPS.items()}
STAGES = _group_into_stages(STEPS)  # the steps of a stage read nothing from each other, so they run in parallel
BRANCHES = _group_into_branches(STEPS)  # the name of each branch, and its steps
SCORED_STEPS = _list_scorings(STEPS)  # in the order of the scoreboard


def steps_without(branches: Iterable[str]) -> tuple[str, ...]:
    """The names of all the steps that are in none of these branches."""
    excluded = {step for branch in branches for step in BRANCHES[branch]}
    return tuple(step for step in STEP_NAMES if step not in excluded)
