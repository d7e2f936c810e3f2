"""Which method a day gets: each is asked to tell pooled intervals apart again."""

import numpy as np

from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.summaries import RECONSTRUCT_SCORES
from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats
from roadlake.models.reconstruct import KEEP_THE_MEAN, METHODS, Bounds
from roadlake.tasks.reconstruct.feeds import Feed, as_reported
from roadlake.tasks.shared.scores import Score, score, score_frame

VARIABLES = ("flow_vph", "speed_mph")
BASELINE, DEFAULT = "stepwise", "convex"
POOLED_INTERVALS = 3  # scoring pools this many intervals, and asks each method to tell them apart again
MIN_SCORED_VALUES = 100  # with fewer, the scores are too noisy to overrule the default
MIN_GAIN = 0.02  # and so is a smaller gain, by which the method would change from day to day
TOTAL_VARIATION_VALUES = 20_000  # fine values of one variable, above which `convex_tv` is not tried


def choose(setting: str, size: int, values: dict[str, Floats], feeds: list[Feed], output: Output) -> str:
    """Score the methods on pooled intervals of a sample of stations, write the scores and name the one to use."""
    if setting == "auto":
        names = [name for name in METHODS if name != "convex_tv" or size <= TOTAL_VARIATION_VALUES]
    else:
        names = list(dict.fromkeys([setting, BASELINE]))
    truth, guesses = {}, {}
    for variable in VARIABLES:
        series = [means for *_, means in as_reported(variable, values[variable], feeds)]
        series = [means[:, : means.shape[1] // POOLED_INTERVALS * POOLED_INTERVALS] for means in series]
        pooled = [means.reshape(len(means), means.shape[1] // POOLED_INTERVALS, POOLED_INTERVALS) for means in series]
        truth[variable] = np.concatenate(series, axis=None)
        for name in names:
            fine = [METHODS[name](means.mean(axis=2), POOLED_INTERVALS, Bounds(optimal=False)) for means in pooled]
            guesses[variable, name] = np.concatenate(fine, axis=None)

    def scores(chosen: str) -> list[Score]:
        subsets = {"all": np.array(True), "congested": truth["speed_mph"] < CONGESTED_BELOW_MPH}
        return [
            row
            for (variable, name), guess in guesses.items()
            for subset, within in subsets.items()
            for row in score(
                np.where(within, truth[variable], np.nan),
                guess,
                corridor=None,
                method=name,
                variable=variable,
                chosen=name == chosen,
                subset=subset,
            )
        ]

    chosen = _winner(scores(DEFAULT)) if setting == "auto" else setting
    rows = scores(chosen)
    if not rows:
        output.note(f"No station has {POOLED_INTERVALS} readings in a row, so `{chosen}` was used without a score.")
    output.add(RECONSTRUCT_SCORES, score_frame(rows))
    return chosen


def _winner(scores: list[Score]) -> str:
    """Of the methods that keep the mean, the one with the least MAE relative to the baseline's, over both variables."""
    usable = [row for row in scores if (row.subset, row.metric) == ("all", "mae") and row.n >= MIN_SCORED_VALUES]
    # An error below a stored digit is no evidence for anything.
    baseline = {row.variable: row.value for row in usable if row.method == BASELINE and row.value > 0.05}
    relative: dict[str, float] = {}
    for row in usable:
        if row.method in KEEP_THE_MEAN and row.variable in baseline:
            relative[row.method] = relative.get(row.method, 0) + row.value / baseline[row.variable]
    best = min(relative, key=relative.__getitem__, default=DEFAULT)
    return best if relative and relative[best] < (1 - MIN_GAIN) * relative[DEFAULT] else DEFAULT
