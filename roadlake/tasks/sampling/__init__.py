"""`roadlake sampling`: how few probe reports would be enough on this site?

Every sampling strategy of `models/probes` is replayed on the site's own traffic, at several penetration rates. Start at
`compare`. Its result is published as the table `sampling`, and drawn in reports/sampling.html.

- `traffic`: turns a day of the lake into the known traffic on which the strategies are replayed.
"""

from collections.abc import Sequence
from datetime import date
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Fingerprint, digest, new_run_id
from roadlake.data_lake.tables.summaries import SAMPLING
from roadlake.models.probes.strategies import STRATEGIES, Traffic, replay, travel_time_error
from roadlake.models.threads import in_threads
from roadlake.tasks.orchestration.planner import RunRequest
from roadlake.tasks.report.pages import write_page
from roadlake.tasks.report.render import render
from roadlake.tasks.sampling.traffic import Stretch, find_stretches, load_traffic
from roadlake.units import DisplayUnits

PENETRATIONS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)  # shares of the vehicles that are equipped
BUDGET_SPEEDS = 80_000  # speeds replayed when no days are named: two days of a dozen stations at 30 s
MAX_DAYS = 14  # days replayed when no days are named
REFERENCE_STRATEGY = "rs"  # every equipped vehicle reports; `sample_share` is relative to this
NO_PROBE_ASSUMPTIONS = ("the speed limit", "the usual speed")
PAGE = "sampling.html"


class StrategyComparison(NamedTuple):
    """The result of `compare`."""

    rows: pl.DataFrame  # of the table `sampling`
    no_probe_errors: dict[str, float]  # seconds per mile without any probes, by the speed that is assumed instead
    notes: list[str]
    days: list[date]


def compare(site: Site, request: RunRequest, penetrations: Sequence[float] = PENETRATIONS) -> StrategyComparison:
    """Replay every strategy at every penetration rate, and measure the reports sent and the travel-time error."""
    stretches, is_sample = select_stretches(site, request)
    if not stretches:
        which = " on those days" if request.is_backfill else ""
        raise UsageError(f"there are no speeds to replay{which}. They come from `roadlake run`; see `roadlake status`.")

    cases = list(product(STRATEGIES, sorted(set(penetrations))))
    all_days = site.lake.days("prepare")
    totals = np.zeros((len(cases), 2))
    no_probe_totals = np.zeros(len(NO_PROBE_ASSUMPTIONS))
    speed_count = 0
    assumptions = []
    for stretch in stretches:
        traffic, assumed = load_traffic(site, stretch, all_days)
        totals += _replay_cases(traffic, cases, stretch.seed)
        no_probe_totals += _errors_without_probes(traffic)
        speed_count += int(np.isfinite(traffic.speed_mph).sum())
        assumptions += assumed

    days = sorted({stretch.day for stretch in stretches})
    rows = pl.DataFrame(cases, ["strategy", "penetration"], orient="row").with_columns(
        samples=totals[:, 0],
        mae_tt=totals[:, 1] / speed_count,
        n=speed_count,
        first_day=days[0],
        last_day=days[-1],
    )
    reference_samples = pl.col("samples").filter(strategy=REFERENCE_STRATEGY).first().over("penetration")
    return StrategyComparison(
        rows=SAMPLING.conform(rows.with_columns(sample_share=pl.col("samples") / reference_samples)),
        no_probe_errors=dict(zip(NO_PROBE_ASSUMPTIONS, (no_probe_totals / speed_count).tolist(), strict=True)),
        notes=[_describe_replay(stretches, days, speed_count, is_sample), *dict.fromkeys(assumptions)],
        days=days,
    )


def select_stretches(site: Site, request: RunRequest) -> tuple[list[Stretch], bool]:
    """Select all stretches of the named days or, if no days are named, the newest ones up to the budget.

    Returns:
        The stretches, and whether the budget left any out.
    """
    days = [day for day in site.lake.days("prepare") if request.covers(day)]
    selected: list[Stretch] = []
    speed_count = 0
    for day in reversed(days):
        # The seeds give a fixed order that follows neither names nor places, so that a part of a day is a fair sample.
        for stretch in sorted(find_stretches(site, day), key=lambda stretch: stretch.seed):
            speed_count += int(stretch.places["speed_count"].sum())
            day_count = len({day, *(earlier.day for earlier in selected)})
            is_over_budget = speed_count > BUDGET_SPEEDS or day_count > MAX_DAYS
            if is_over_budget and selected and not request.is_backfill:
                return selected, True
            selected.append(stretch)
    return selected, False


def _replay_cases(traffic: Traffic, cases: list[tuple[str, float]], seed: int) -> np.ndarray:
    """Return the reports sent and the summed error of each (strategy, penetration), as (case, 2)."""

    def replay_case(case: tuple[str, float]) -> tuple[float, float]:
        strategy, penetration = case
        estimate = replay(traffic, strategy, penetration, seed)
        error = travel_time_error(estimate.speed_mph, traffic.capped_mph)
        return estimate.reports.sum(), float(np.nansum(error))

    return np.array(in_threads(replay_case, cases))


def _errors_without_probes(traffic: Traffic) -> list[np.floating]:
    """Return the summed error of each of `NO_PROBE_ASSUMPTIONS`."""
    limit_mph = traffic.limit_mph[:, None]
    usual_mph = np.minimum(traffic.usual_mph, limit_mph)
    return [np.nansum(travel_time_error(assumed_mph, traffic.capped_mph)) for assumed_mph in (limit_mph, usual_mph)]


def _describe_replay(stretches: list[Stretch], days: list[date], speed_count: int, is_sample: bool) -> str:
    place_count = pl.concat([stretch.places["station_id"] for stretch in stretches]).n_unique()
    period = str(days[0]) if len(days) == 1 else f"{days[0]} to {days[-1]}"
    note = f"Replayed {speed_count:,} speeds at {place_count:,} places, {period}."
    if is_sample:
        note += " This is a sample; name days with --date, or --from and --to, to replay all of them."
    return note


def cheapest(rows: pl.DataFrame, max_error: float) -> pl.DataFrame:
    """Return the row with the fewest samples among those within `max_error` seconds per mile, or no row."""
    return rows.filter(pl.col("mae_tt") <= max_error).sort("samples", "mae_tt", maintain_order=True).head(1)


def recommend(comparison: StrategyComparison, max_error: float, units: DisplayUnits) -> str:
    """Say which strategy is the cheapest within `max_error` seconds per mile, or else which comes closest."""

    def describe(row: dict[str, Any]) -> str:
        cost = f"{row['samples']:,.0f} samples for {units.pace(row['mae_tt'])}"
        return f"{row['strategy']} at {100 * row['penetration']:g}% penetration, with {cost}"

    best = cheapest(comparison.rows, max_error)
    if best.is_empty():
        closest = comparison.rows.sort("mae_tt", "samples", maintain_order=True).row(0, named=True)
        return f"No strategy reaches {units.pace(max_error)}. The closest is {describe(closest)}."
    text = f"Cheapest within {units.pace(max_error)}: {describe(best.row(0, named=True))}."
    assumption, error = min(comparison.no_probe_errors.items(), key=lambda item: item[1])
    if error <= max_error:
        text += f" Assuming {assumption} is enough too, with no probes: {units.pace(error, '.3g')}."
    return text


def publish(site: Site, comparison: StrategyComparison) -> None:
    """Replace the table `sampling`. The caller holds the site's lock."""
    output = site.lake.output(SAMPLING.step, None)
    output.add(SAMPLING, comparison.rows)
    for note in comparison.notes:
        output.note(note)
    records = [site.lake.record("prepare", day) for day in comparison.days]
    inputs = [record.name for record in records if record]
    site.lake.publish(output.close(), Fingerprint(digest(comparison.rows.rows())), new_run_id(), inputs=inputs)


def write_plot(site: Site, comparison: StrategyComparison, max_error: float) -> Path:
    """Write the page that plots samples against travel-time error. The caller holds the site's lock."""
    rows = comparison.rows.drop("first_day", "last_day")
    data = {
        "rows": rows.to_dicts(),
        "noProbeErrors": comparison.no_probe_errors,
        "maxError": max_error,
        "cheapest": cheapest(rows, max_error).to_dicts(),
    }
    page = render(
        PAGE,
        site.units,
        data=data,
        recommendation=recommend(comparison, max_error, site.units),
        notes=comparison.notes,
        strategies=STRATEGIES,
    )
    return write_page(site, PAGE, page)
