"""Particle filters: speed.

Both models filter the rush hour of the twin experiment (71 links, 1,000 particles, 600 model steps) on one thread,
beside the same filter in vectorised float32 NumPy. NumPy draws its normal values afresh, where the compiled filter
reads them from a pool, and it loops over cells for the SCM's backward wave, which is a recurrence.

Growth is timed on whole calls of `lnctm_pf` and `scm_pf`, fitting and Kriging included, on copies of that road laid
end to end, with a tenth of the readings missing.
"""

from functools import partial

import numpy as np

from benchmarks.harness import Section, best_time_s
from roadlake.models.state import METHODS
from roadlake.models.state.particle import base, lnctm, scm
from roadlake.models.state.particle.filter import CellObservations, run_filter
from roadlake.models.state.problem import Cells, Corridor
from tests.support import particle_reference as reference
from tests.support import particle_twin as twin

PARTICLES = 1000
START = 100
STOP = 200
COPIES = (1, 3, 9)


def laid_end_to_end(corridor: Corridor, copies: int) -> tuple[Corridor, Cells]:
    length_mi = twin.LINKS * twin.LINK_MI
    position_mi = (corridor.position_mi + length_mi * np.arange(copies)[:, None]).ravel()
    speed = np.tile(corridor.speed_mph, (copies, 1))
    flow = np.tile(corridor.flow_vph, (copies, 1))
    lost = np.random.default_rng(0).random(speed.shape) < 0.1
    speed[lost] = flow[lost] = np.nan
    long = Corridor.from_speeds(position_mi, speed, corridor.step_s)
    return long._replace(flow_vph=flow, lanes=np.tile(corridor.lanes, copies)), Cells.between(0, copies * length_mi)


def run(section: Section) -> None:
    made = twin.make_twin(11)
    during = (made.observations.step >= START) & (made.observations.step < STOP)
    observations = CellObservations(*(column[during] for column in made.observations))
    observations = observations._replace(step=observations.step - START)
    density_vpm = made.truth[base.DENSITY_VPMPL, :, START] * made.model.road[base.LANES]
    truth = made.truth[base.DENSITY_VPMPL, 1:-1, START:STOP]
    rows = []
    for name, traffic_model, plain in (
        ("lnctm_pf", lnctm, reference.advance_lnctm),
        ("scm_pf", scm, reference.advance_scm),
    ):
        constants = traffic_model.make_constants(twin.STEP_S / twin.SUBSTEPS, twin.LINK_MI)
        model = made.model._replace(
            advance=traffic_model.advance, constants=constants, inputs=made.model.inputs[START:STOP]
        )
        fresh = partial(traffic_model.initial_state, model.road, density_vpm, PARTICLES)
        filters = (
            lambda model=model, fresh=fresh: run_filter(model, fresh(), observations, twin.LOCAL, 0),
            lambda model=model, fresh=fresh, plain=plain: reference.run_filter(
                plain, model, fresh(), observations, twin.LOCAL
            ),
        )
        errors = [float(np.sqrt(np.mean((each()[0][base.DENSITY_VPMPL, 1:-1] - truth) ** 2))) for each in filters]
        ours_s = best_time_s(filters[0])
        numpy_s = best_time_s(filters[1], 2)
        rows.append((f"`{name}`", ours_s, numpy_s, *errors))
        section.target(f"`{name}`, times as fast as NumPy", numpy_s / ours_s, at_least=10)
    section.table(("model", "compiled, s", "NumPy, s", "compiled RMSE, veh/mi/lane", "NumPy RMSE"), rows)

    roads = [laid_end_to_end(twin.as_corridor(made, 0)[0].during(START, STOP), copies) for copies in COPIES]
    times = {name: [best_time_s(partial(METHODS[name], *road)) for road in roads] for name in ("lnctm_pf", "scm_pf")}
    miles = [copies * twin.LINKS * twin.LINK_MI for copies in COPIES]
    section.table(("miles", *(f"`{name}`, s" for name in times)), zip(miles, *times.values(), strict=True))
    for name, seconds in times.items():
        exponent = float(np.polyfit(np.log(miles), np.log(seconds), 1)[0])
        section.target(f"`{name}`, exponent of time in length (1 is linear)", exponent, at_most=1.15)
