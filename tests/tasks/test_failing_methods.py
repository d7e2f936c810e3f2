"""A method that cannot load or raises drops out of `auto`, and the step says so."""

import pytest

from roadlake.models import forecast, kriging, reconstruct, state
from tests.support import query, run_steps
from tests.support.corridors import GeneratedCorridor

BROKEN = {
    "reconstruct": (reconstruct, ["convex_tv"]),
    "impute": (kriging, ["history_kriging", "wave_kriging"]),
    "estimate": (state, ["wave_gp", "enkf", "lnctm_pf"]),
    "train": (forecast, ["boosted", "pooled_nn", "moe", "fmp_nn", "tree", "markov_switching", "gauss_markov"]),
}


@pytest.fixture
def corridor(monkeypatch):
    for family, names in BROKEN.values():
        for name in names:
            monkeypatch.setitem(family.METHODS._locations, name, "needs_a_missing_library:method")
    return GeneratedCorridor(days=2, step_s=900, stations=5, lanes=1)


def test_the_other_methods_do_the_work(corridor, tmp_path):
    sensed = corridor.sense()
    for values in sensed:
        values[2, :, :, corridor.hours(10, 14)] = float("nan")
    site = corridor.make_site(tmp_path, sensed, "[forecast]\nhorizons_min = [15]")
    outcome = run_steps(site, "ingest", "prepare", *BROKEN, "forecast", raising=False)
    assert outcome.ok
    for step, (_, names) in BROKEN.items():
        notes = " ".join(site.lake.record(step, corridor.days[0]).notes)
        assert [name for name in names if f"`{name}` (ModuleNotFoundError" not in notes] == []
    for view in ("reconstructed", "corridor_state", "forecasts"):
        assert query(site, f"SELECT count(speed_mph) FROM {view}").item() > 0
    assert query(site, "SELECT count(*) - count(speed_mph) FROM traffic").item() == 0


def test_a_method_that_the_settings_name_still_fails_its_step(corridor, tmp_path):
    settings = '[estimate]\nmethod = "wave_gp"\n[forecast]\nmethod = "boosted"\nhorizons_min = [15]'
    site = corridor.make_site(tmp_path, corridor.sense(), settings)
    outcome = run_steps(site, "ingest", "prepare", "estimate", "train", first=corridor.days[0], raising=False)
    assert {failure.step for failure in outcome.failures} == {"estimate", "train"}
