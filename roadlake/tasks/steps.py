"""The steps after `ingest`: what each reads, and so when it is out of date. Importing this loads none of them."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import partial
from importlib import import_module

from roadlake.data_lake.settings import Settings
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.store.record import Draft
from roadlake.tasks.shared.partitions import LOCAL, PartitionRunner

CALIBRATION_DAYS = 7  # how far back `prepare` and the forecasts' trailing inputs look
REPORT_WINDOW_DAYS = 28  # what a report calls a usual day


@dataclass(frozen=True)
class Step:
    name: str
    revision: int  # raise it when the step's results change
    needs: str  # the step without whose day there is nothing to do
    module: str | None = None  # under `tasks`, if not its name; its `run(site, day)` returns an Output
    also_reads: tuple[str, ...] = ()  # further steps, same day
    looks_back_at: tuple[str, ...] = ()  # steps whose earlier days it reads
    window_days: Callable[[Settings], int] = lambda _: 0
    sections: tuple[str, ...] = ()  # of the settings, besides the time zone and the step
    extra_settings: tuple[tuple[str, str], ...] = ()  # (section, key) of single settings in other sections
    site_files: str | None = None  # a pattern for files of the site that count as settings
    splits: bool = False  # whether `run` takes a `PartitionRunner` for the parts of a large day
    holds_window: bool = False  # whether its memory grows with its window, and not with one day
    every_days: Callable[[Settings], int] = lambda _: 1  # it runs on the first day in each block of so many
    model_from: str | None = None  # the step whose newest earlier model it uses

    def compute(self, site: Site, day: date, runner: PartitionRunner = LOCAL) -> Draft:
        use_one_blas_thread()
        run = import_module(f"{__package__}.{self.module or self.name}").run
        output: Output = run(site, day, runner) if self.splits else run(site, day)
        return output.close()


def use_one_blas_thread() -> None:
    """Threaded BLAS adds in another order on another machine, and fights our own threads for the cores."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")


_HOLIDAYS = ("forecast", "holidays")
_BOTH = ("ingest", "prepare")
_REPORTED = ("prepare", "reconstruct", "estimate", "impute", "train", "forecast")
_FORECASTING = partial(
    Step,
    needs="prepare",
    also_reads=("ingest",),
    looks_back_at=_BOTH,
    window_days=lambda settings: settings.forecast.history_days + CALIBRATION_DAYS,
    sections=("forecast",),
)
STEPS = {
    step.name: step
    for step in (
        Step(
            "prepare",
            revision=1,
            needs="ingest",
            looks_back_at=("ingest",),
            window_days=lambda _: CALIBRATION_DAYS,
            sections=("prepare",),
            site_files="expectations/*",
            splits=True,
        ),
        Step("reconstruct", revision=1, needs="prepare", also_reads=("ingest",), sections=("reconstruct",)),
        Step("estimate", revision=1, needs="prepare", also_reads=("ingest",), sections=("estimate",)),
        Step(
            "impute",
            revision=1,
            needs="prepare",
            looks_back_at=("prepare",),
            window_days=lambda settings: settings.impute.history_days,
            sections=("impute",),
            extra_settings=(_HOLIDAYS,),
        ),
        _FORECASTING(
            "train",
            module="forecast.train",
            revision=2,
            holds_window=True,
            every_days=lambda settings: settings.forecast.retrain_every_days,
        ),
        _FORECASTING("forecast", module="forecast.replay", revision=1, model_from="train"),
        Step(
            "report",
            revision=1,
            needs="ingest",
            also_reads=_REPORTED,
            looks_back_at=(*_BOTH, "impute"),
            window_days=lambda _: REPORT_WINDOW_DAYS,
            extra_settings=(_HOLIDAYS,),
        ),
    )
}
STEP_NAMES = ("ingest", *STEPS)
