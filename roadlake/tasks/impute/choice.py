"""Trials on a sample of the groups, the verdict for every group, and the rows for `scores`."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from roadlake.models.arrays import seed_from, spread_over
from roadlake.models.kriging.auto import Verdict, candidate_methods, judge, scores
from roadlake.models.kriging.gaps import Gaps
from roadlake.models.kriging.trial import DEAD_STATION, KINDS, NETWORK_OUTAGE, OUTAGE, Trial, pooled, run_trial
from roadlake.models.threads import in_threads
from roadlake.tasks.impute.groups import Group
from roadlake.tasks.shared.scores import Score

TURNS = 4  # rounds of a full trial
MAX_TRIAL_CELLS = 1_000_000  # stations × steps × rounds, per family and variable
MAX_GROUPS = 24  # tried per family
MIN_TO_STAND_ALONE = 10  # a group with fewer stations in its trial follows its family's verdict
SUBSETS = {DEAD_STATION: "dead_station", OUTAGE: "outage", NETWORK_OUTAGE: "network_outage"}
LANE_SUBSETS = {DEAD_STATION: "dead_lane", OUTAGE: "lane_outage"}


@dataclass
class Choice:
    """The outcome for one variable."""

    verdicts: dict[int, Verdict] = field(default_factory=dict)  # by the group's number
    scores: list[Score] = field(default_factory=list)


def choose(
    groups: Sequence[Group],
    live: Sequence[int],
    gaps_of: Callable[[Group], Gaps],
    variable: str,
    day: date,
    method: str,
) -> Choice:
    """`live` counts each group's stations that report today, and `method` is the setting."""
    families = defaultdict(list)
    for number, group in enumerate(groups):
        families[group.family].append(number)
    main = max(families, key=lambda family: sum(live[number] for number in families[family]), default=None)
    first, choice = None if method == "auto" else method, Choice()
    for family, numbers in families.items():
        members = [groups[number] for number in numbers]
        steps = gaps_of(members[0]).values.shape[1]
        suited = candidate_methods([group.layout for group in members], steps)
        methods = tuple(dict.fromkeys([*suited, first or suited[0]]))
        reporting = [number for number in numbers if live[number]] or numbers[:1]
        plan = _plan(reporting, sum(len(groups[number].rows) for number in reporting) * steps, family)

        def attempt(number: int, plan: dict[int, range] = plan, methods: Sequence[str] = methods) -> Trial:
            group = groups[number]
            kinds = tuple(LANE_SUBSETS) if group.family == "lane" else KINDS
            seed = seed_from(day, group.family, group.corridor, number if group.corridor is None else "")
            trial = run_trial(gaps_of(group), methods, plan[number], seed, kinds)
            return trial._replace(station=group.rows[trial.station])

        trials = dict(zip(plan, in_threads(attempt, plan), strict=True))
        choice.verdicts |= dict.fromkeys(numbers, judge(pooled(trials.values()), methods, first))
        by_corridor = defaultdict(list)
        for number, trial in trials.items():
            corridor = groups[number].corridor
            alone = corridor is not None and len(np.unique(trial.station)) >= MIN_TO_STAND_ALONE
            if alone and len(plan[number]) == TURNS:
                choice.verdicts[number] = judge(trial, methods, first)
            by_corridor[corridor].append(number)
        for corridor, tried in by_corridor.items():
            if corridor is None or family == "corridor" or corridor not in {row.corridor for row in choice.scores}:
                trial, verdict = pooled(trials[number] for number in tried), choice.verdicts[tried[0]]
                choice.scores += _score_rows(trial, verdict, family, corridor, variable, overall=family == main)
    return choice


def _plan(numbers: list[int], cells: int, family: str) -> dict[int, range]:
    """Which turns each tried group takes: all if the family is small, else one each, for the most different roads."""
    if len(numbers) <= MAX_GROUPS and cells * TURNS <= MAX_TRIAL_CELLS and (family != "lane" or len(numbers) < TURNS):
        return dict.fromkeys(numbers, range(TURNS))
    rounds = int(np.clip(MAX_TRIAL_CELLS * len(numbers) // cells, 2, MAX_GROUPS))
    tried = [numbers[index] for index in spread_over(len(numbers), rounds)]
    each = 1 if family == "lane" else min(rounds // len(tried), TURNS)
    return {number: range(turn, turn + each) for turn, number in enumerate(tried)}


def _score_rows(
    trial: Trial, verdict: Verdict, family: str, corridor: str | None, variable: str, overall: bool
) -> Iterator[Score]:
    """Families share the NULL corridor, so there the subsets carry the family's name, and only one has `all`."""
    prefix = "" if corridor is not None or family == "lane" else f"{family}_"
    names = LANE_SUBSETS if family == "lane" else SUBSETS
    subsets = {prefix + name: (trial.kind == kind, kind) for kind, name in names.items()}
    if family != "lane" and (overall or corridor is not None):
        # `all` is the kind of gap that sets methods furthest apart, so that its winner is a method in use.
        kind = next((kind for kind in KINDS if np.isfinite(trial.error[:, trial.kind == kind]).any()), DEAD_STATION)
        subsets |= {"all": (trial.kind == kind, kind), "congested": ((trial.kind == kind) & trial.congested, kind)}
    for subset, (cells, kind) in subsets.items():
        found = scores(trial, verdict.methods, cells)
        ranked = [verdict.methods[index] for index in verdict.ranking[kind]]
        chosen = min((row.method for row in found), key=ranked.index, default=None)
        for method, metric, value, n in found:
            yield Score(corridor, method, variable, subset, None, metric, value, n, method == chosen)
