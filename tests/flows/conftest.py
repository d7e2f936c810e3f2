import shutil

import pytest

from roadlake.tasks.orchestration.sites import open_site
from tests.support import generated, make_site, run_steps


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """Two generated days after an undisturbed run, and all their rows. Copy it before changing it."""
    site = make_site(tmp_path_factory.mktemp("finished"), generated.files(0, 1))
    run_steps(site)
    return site, generated.all_rows(site)


@pytest.fixture
def expected_rows(finished):
    return finished[1]


@pytest.fixture
def done_site(finished, tmp_path):
    return open_site(shutil.copytree(finished[0].path, tmp_path / "site"))


@pytest.fixture
def new_site(tmp_path):
    """The same raw files, not yet run."""
    return make_site(tmp_path / "site", generated.files(0, 1))
