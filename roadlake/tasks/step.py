"""What a step declares, and how it is computed. The declarations themselves are in `steps.py`.

The command line imports this module at start-up, so it must import no step and no large library.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

    from roadlake.data_lake.settings import Settings
    from roadlake.data_lake.site import Site
    from roadlake.data_lake.store.output import Output
    from roadlake.data_lake.store.record import Draft
    from roadlake.tasks.shared.partitions import PartitionRunner

MEMORY_DAYS = 366  # how far back a step looks in the tables of its `reads_memory`
FAILED_METHOD_NOTE = "A method failed, and the others were used without it:"

TablesByStep = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class Scoring:
    """How the report and a run's summary show a step's errors, which are in the table `<step>_scores`.

    Attributes:
        title: The step's task, in plain words.
        scored_on: The held-out data. It completes the phrase "scored on ...".
        baselines: Maps a simple method's name to what it does. The first one that was scored is the reference.
        nominal_coverage: The share of true values that the step's error bars should contain.
        position: The step's place on the scoreboard, lowest first. By default it comes last.
        has_trend: Whether the index page plots the step's error from day to day.
    """

    title: str
    scored_on: str
    baselines: Mapping[str, str]
    nominal_coverage: float = 0.9
    position: float = float("inf")
    has_trend: bool = True


@dataclass(frozen=True)
class Step:
    """The declaration of a step, which is a function of one day and of a bounded window before it.

    A day is recomputed only when something that is declared here changes, so a step must read nothing else. Every step
    may read the inventory, the time zone and `step_s`. tests/tasks/test_declared_reads.py checks the tables and days.

    Attributes:
        name: As in `--only`, and in the lake's records.
        description: One line, for `roadlake run --help`.
        module: Under `roadlake.tasks`. Its function `run(site, day)` returns an `Output`.
        revision: Raise it whenever the step's results change.
        needs: The step that must have a result for the day. Without one, there is nothing to do.
        reads: The tables that it reads for the same day, by the step that stores them. The order of the steps is part
            of the fingerprint, here and in `reads_history`.
        reads_history: The tables that it reads for the days of its window.
        window_days: How many days before its own day the window covers.
        reads_memory: The tables that it may read for the last `memory_days`, when its window says too little. Those
            days count in the fingerprint, but are too many to list as inputs.
        memory_days: How far back that reaches.
        model_from: The step whose newest earlier model it uses, however old.
        holds_contests: Whether it selects its methods only on some days. See `tasks/shared/contests.py`.
        sections: The sections of roadlake.toml that it uses.
        extra_settings: (section, key) of single settings that it uses from other sections.
        uses_calendar: Whether it asks which days are holidays.
        days_ahead: For how many days after its own it asks that too.
        event_kinds: The kinds of row in events.csv that it reads, for its day and its window.
        window_event_kinds: The kinds that it reads for a window of which it reads no raw readings.
        events_ahead: The kinds that it reads for the days after its own, each with the number of those days.
        reads_rejections: Whether it reads how many rows of the day's files were rejected.
        shows_units: Whether its result is in the site's units. A change of those redoes all its days, however old.
        site_files: A glob pattern for files of the site that count as settings.
        every_days: It runs only on the first day in each block of this many calendar days.
        branch: The name under which it can be scheduled separately. Steps without one run with every branch.
        runs_with: A step that brings it along, whenever a run is asked for that one.
        priority: Within a stage, the steps start in descending priority. Slow steps should start first.
        is_partitioned: Whether `run` takes a third argument, a `PartitionRunner` for the parts of a large day.
        loads_window: Whether its memory grows with its whole window, and not with one day.
        scoring: How its errors are shown. None if they are not shown.
    """

    name: str
    description: str
    module: str
    revision: int
    needs: str
    reads: TablesByStep
    reads_history: TablesByStep = field(default_factory=dict)
    window_days: Callable[["Settings"], int] = lambda _: 0
    reads_memory: TablesByStep = field(default_factory=dict)
    memory_days: int = MEMORY_DAYS
    model_from: str | None = None
    holds_contests: bool = False
    sections: tuple[str, ...] = ()
    extra_settings: tuple[tuple[str, str], ...] = ()
    uses_calendar: bool = False
    days_ahead: int = 0
    event_kinds: tuple[str, ...] = ()
    window_event_kinds: tuple[str, ...] = ()
    events_ahead: Mapping[str, int] = field(default_factory=dict)
    reads_rejections: bool = False
    shows_units: bool = False
    site_files: str | None = None
    every_days: Callable[["Settings"], int] = lambda _: 1
    branch: str | None = None
    runs_with: str | None = None
    priority: int = 0
    is_partitioned: bool = False
    loads_window: bool = False
    scoring: Scoring | None = None

    @property
    def also_reads(self) -> tuple[str, ...]:
        """The steps besides `needs` whose results for the same day it reads, if they have any."""
        return tuple(name for name in self.reads if name != self.needs)

    @property
    def upstream(self) -> set[str]:
        """The steps that must run before it."""
        names = {self.needs, *self.reads, *self.reads_history, *self.reads_memory}
        if self.model_from:
            names.add(self.model_from)
        return names

    def load(self) -> ModuleType:
        """Import the step's module, and with it most of its libraries."""
        return import_module(f"{__package__}.{self.module}")

    def compute(self, site: "Site", day: date, runner: "PartitionRunner | None" = None) -> "Draft":
        """Compute one day and write its files. Nothing is visible until the draft is published."""
        from roadlake.models.registry import collect_failures
        from roadlake.tasks.shared.partitions import LOCAL

        use_one_blas_thread()
        site = replace(site, lake=site.lake.snapshot())  # what a step reads was published before it began
        run = self.load().run
        with collect_failures() as failures:
            output: Output = run(site, day, runner or LOCAL) if self.is_partitioned else run(site, day)
        for method, error in sorted(failures.items()):
            output.note(f"{FAILED_METHOD_NOTE} `{method}` ({error}).")
        draft = output.close()
        return replace(draft, notes=[site.units.reword(note) for note in draft.notes])


def use_one_blas_thread() -> None:
    """Threaded BLAS adds in a different order on each machine, and competes with our own threads for the cores."""
    _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> "ThreadpoolController":
    """Those of NumPy and SciPy. Searching the process's libraries for them takes as long as a small day."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
