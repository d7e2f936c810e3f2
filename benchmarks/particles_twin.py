"""Particle filter: Pascale's twin experiment.

The stochastic LN-CTM makes the truth: 71 mainline links of 0.2 mile, 12 on-ramps and 11 off-ramps, with two lane
drops, for 350 minutes at 5 s, with the paper's noises and p_h. The paper's road and demands are not published, so
these are ours. Twelve links report their 30 s mean density with an error of 10 veh/mi/lane. The RMSE is of 30 s means
on the mainline links; the ramps, whose demand is known, would only lower it. It is the mean over three truths.

As in the paper, the filter is given the true diagrams and demands. The last row is `lnctm_pf` as it runs nightly,
given only the lanes, the ramps' places, and counts and speeds at the twelve links.
"""

import numpy as np

from benchmarks.harness import Section
from roadlake.models.arrays import Floats
from roadlake.models.state import METHODS
from roadlake.models.state.grid import at_places
from roadlake.models.state.particle import base
from roadlake.models.state.particle.filter import Localisation, run_filter
from tests.support.particle_twin import (
    LINKS,
    LOCAL,
    NO_OBSERVATIONS,
    SENSORS,
    WHOLE_ROAD,
    Twin,
    as_corridor,
    initial_particles,
    make_twin,
)


def rmse(twin: Twin, density_vpmpl: Floats) -> float:
    return float(np.sqrt(np.mean((density_vpmpl - twin.truth[base.DENSITY_VPMPL, 1:-1]) ** 2)))


def run(section: Section) -> None:
    twins = [make_twin(seed) for seed in (11, 12, 13)]

    def filtered(particles: int, localisation: Localisation, observed: bool = True) -> float:
        errors = []
        for twin in twins:
            observations = twin.observations if observed else NO_OBSERVATIONS
            mean, _ = run_filter(twin.model, initial_particles(twin.model, particles), observations, localisation, 0)
            errors.append(rmse(twin, mean[base.DENSITY_VPMPL, 1:-1]))
        return float(np.mean(errors))

    curve = {count: (filtered(count, LOCAL), filtered(count, WHOLE_ROAD)) for count in (10, 30, 100, 300, 1000)}
    queued = np.mean([twin.truth[base.SPEED_MPH, 1:-1] < 45 for twin in twins])
    section.text(f"Traffic is below 45 mph on {queued:.0%} of the links and steps. RMSE in veh/mi/lane:")
    section.table(("particles", "localised", "one weight for the road"), [(n, *row) for n, row in curve.items()])
    links = np.arange(1, LINKS + 1)
    linear = [rmse(t, at_places(SENSORS, t.observations.value.reshape(len(SENSORS), -1), links)) for t in twins]
    nightly = [rmse(t, METHODS["lnctm_pf"](*as_corridor(t, k)).density_vpmpl) for k, t in enumerate(twins)]
    section.table(
        ("beside", "RMSE"),
        [
            ("linear interpolation of the sensors", float(np.mean(linear))),
            ("the true model with no sensor", filtered(100, LOCAL, observed=False)),
            ("`lnctm_pf` with everything fitted", float(np.mean(nightly))),
        ],
    )
    section.target("density RMSE with 1,000 particles, veh/mi/lane", curve[1000][0], at_most=9)
