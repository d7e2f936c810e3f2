"""The steps after `ingest`: what each reads, and so when it is out of date. Importing this loads none of them."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from importlib import import_module

from roadlake.data_lake.settings import Settings
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.store.record import Draft
from roadlake.tasks.parts import HERE, Spread

CALIBRATION_DAYS = 7  # how far back `prepare` and the forecasts' trailing inputs look
REPORT_WINDOW_DAYS = 28  # what a report calls a usual day


@dataclass(frozen=True)
class Step:
    name: str  # also its module here, whose `run(site, day)` returns an Output
    revision: int  # raise it when the step's results change
    needs: str  # the step without whose day there is nothing to do
    also_reads: tuple[str, ...] = ()  # further steps, same day
    looks_back_at: tuple[str, ...] = ()  # steps whose earlier days it reads
    window_days: Callable[[Settings], int] = lambda _: 0
    sections: tuple[str, ...] = ()  # of the settings, besides the time zone and the step
    site_files: str | None = None  # a pattern for files of the site that count as settings
    splits: bool = False  # whether `run` takes a `Spread` for the parts of a large day

    def compute(self, site: Site, day: date, spread: Spread = HERE) -> Draft:
        use_one_blas_thread()
        run = import_module(f"{__package__}.{self.name}").run
        output: Output = run(site, day, spread) if self.splits else run(site, day)
        return output.close()


def use_one_blas_thread() -> None:
    """Threaded BLAS adds in another order on another machine, and fights our own threads for the cores."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")


def _forecast_window(settings: Settings) -> int:
    return settings.forecast.history_days + CALIBRATION_DAYS


_BOTH = ("ingest", "prepare")
_REPORTED = ("prepare", "reconstruct", "estimate", "impute", "train", "forecast")
STEPS = {
    step.name: step
    for step in (
        Step(
            "prepare",
            1,
            "ingest",
            (),
            ("ingest",),
            lambda _: CALIBRATION_DAYS,
            ("prepare",),
            "expectations/*",
            splits=True,
        ),
        Step("reconstruct", 1, "prepare", ("ingest",), sections=("reconstruct",)),
        Step("estimate", 1, "prepare", ("ingest",), sections=("estimate",)),
        Step("impute", 1, "prepare", (), ("prepare",), lambda s: s.impute.history_days, ("impute",)),
        Step("train", 1, "prepare", ("ingest",), _BOTH, _forecast_window, ("forecast",)),
        Step("forecast", 1, "prepare", ("ingest",), _BOTH, _forecast_window, ("forecast",)),
        Step("report", 1, "ingest", _REPORTED, (*_BOTH, "impute"), lambda _: REPORT_WINDOW_DAYS),
    )
}
STEP_NAMES = ("ingest", *STEPS)
