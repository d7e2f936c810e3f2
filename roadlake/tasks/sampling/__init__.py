"""`roadlake sampling`: every probe sampling strategy, replayed on the site's own traffic."""

from collections.abc import Sequence
from datetime import date
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Fingerprint, digest, new_run_id
from roadlake.data_lake.tables.summaries import SAMPLING
from roadlake.models.probes.strategies import STRATEGIES, Traffic, replay, travel_time_error
from roadlake.models.threads import in_threads
from roadlake.tasks.orchestration.planner import RunRequest
from roadlake.tasks.sampling.traffic import Stretch, stretches_on, traffic_of

PENETRATIONS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
BUDGET_SPEEDS = 80_000  # replayed when no days are named: two days of a dozen stations at 30 s
MAX_DAYS = 14
EVERY_REPORT = "rs"


class Comparison(NamedTuple):
    rows: pl.DataFrame  # of the table `sampling`
    unaided: dict[str, float]  # the error with no probes at all, by what is assumed instead
    notes: list[str]
    days: list[date]


def chosen_stretches(site: Site, request: RunRequest) -> tuple[list[Stretch], bool]:
    """All of the named days; else the newest, up to the budget. And whether any were left out for that."""
    chosen: list[Stretch] = []
    speeds = 0
    for day in reversed([day for day in site.lake.days("prepare") if request.covers(day)]):
        # In a fixed order that follows neither names nor places, so that a part of a day is a fair sample.
        for stretch in sorted(stretches_on(site, day), key=lambda stretch: stretch.seed):
            speeds += int(stretch.places["speeds"].sum())
            full = speeds > BUDGET_SPEEDS or len({day, *(its.day for its in chosen)}) > MAX_DAYS
            if full and chosen and not request.names_days:
                return chosen, True
            chosen.append(stretch)
    return chosen, False


def _totals(traffic: Traffic, cases: list[tuple[str, float]], seed: int) -> np.ndarray:
    """Reports sent and summed error, (case, 2)."""

    def total(case: tuple[str, float]) -> tuple[float, float]:
        served = replay(traffic, *case, seed)
        return served.reports.sum(), float(np.nansum(travel_time_error(served.speed_mph, traffic.capped_mph)))

    return np.array(in_threads(total, cases))


def compare(site: Site, request: RunRequest, penetrations: Sequence[float] = PENETRATIONS) -> Comparison:
    stretches, is_part = chosen_stretches(site, request)
    if not stretches:
        which = " on those days" if request.names_days else ""
        raise UsageError(f"there are no speeds to replay{which}. They come from `roadlake run`; see `roadlake status`.")
    cases, all_days = list(product(STRATEGIES, sorted(set(penetrations)))), site.lake.days("prepare")
    totals, unaided, speeds, notes = np.zeros((len(cases), 2)), np.zeros(2), 0, []
    for stretch in stretches:
        traffic, assumed = traffic_of(site, stretch, all_days)
        totals += _totals(traffic, cases, stretch.seed)
        limit_mph = traffic.limit_mph[:, None]
        guesses = limit_mph, np.minimum(traffic.usual_mph, limit_mph)
        unaided += [np.nansum(travel_time_error(guess, traffic.capped_mph)) for guess in guesses]
        speeds += int(np.isfinite(traffic.speed_mph).sum())
        notes += assumed
    days = sorted({stretch.day for stretch in stretches})
    stations = pl.concat([stretch.places["station_id"] for stretch in stretches]).n_unique()
    span = str(days[0]) if len(days) == 1 else f"{days[0]} to {days[-1]}"
    rest = " This is a sample; name days with --date, or --from and --to, to replay all of them." if is_part else ""
    every_report = pl.col("samples").filter(strategy=EVERY_REPORT).first().over("penetration")
    rows = pl.DataFrame(cases, ["strategy", "penetration"], orient="row").with_columns(
        samples=totals[:, 0], mae_tt=totals[:, 1] / speeds, n=speeds, first_day=days[0], last_day=days[-1]
    )
    return Comparison(
        SAMPLING.conform(rows.with_columns(sample_share=pl.col("samples") / every_report)),
        dict(zip(("the speed limit", "the usual speed"), (unaided / speeds).tolist(), strict=True)),
        [f"Replayed {speeds:,} speeds at {stations:,} places, {span}.{rest}", *dict.fromkeys(notes)],
        days,
    )


def cheapest(rows: pl.DataFrame, most_error: float) -> pl.DataFrame:
    """The row with the fewest samples among those within the error, or no row."""
    return rows.filter(pl.col("mae_tt") <= most_error).sort("samples", "mae_tt", maintain_order=True).head(1)


def verdict(comparison: Comparison, most_error: float) -> str:
    def described(row: dict) -> str:
        sent = f"{row['samples']:,.0f} samples for {row['mae_tt']:g} s per mile"
        return f"{row['strategy']} at {100 * row['penetration']:g}% penetration, with {sent}"

    best = cheapest(comparison.rows, most_error)
    if best.is_empty():
        closest = comparison.rows.sort("mae_tt", "samples", maintain_order=True).row(0, named=True)
        return f"No strategy reaches {most_error:g} s per mile. The closest is {described(closest)}."
    guess, error = min(comparison.unaided.items(), key=lambda item: item[1])
    free = f" Assuming {guess} is enough too, with no probes: {error:.3g} s per mile." if error <= most_error else ""
    return f"Cheapest within {most_error:g} s per mile: {described(best.row(0, named=True))}.{free}"


def publish(site: Site, comparison: Comparison) -> None:
    """Replace the table `sampling`. The caller holds the site's lock."""
    output = site.lake.output(SAMPLING.step, None)
    output.add(SAMPLING, comparison.rows)
    for note in comparison.notes:
        output.note(note)
    inputs = [record.name for day in comparison.days if (record := site.lake.record("prepare", day))]
    site.lake.publish(output.close(), Fingerprint(digest(comparison.rows.rows())), new_run_id(), inputs=inputs)
