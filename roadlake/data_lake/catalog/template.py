"""The part of traffic.duckdb that is the same for every site: the views, their metric forms, and the comments.

Creating these takes most of a second, and copying them a hundredth. So they are kept in a DuckDB file, in the
`install_cache`.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb

from roadlake.data_lake.catalog.build import PORTABLE, comment_views, create_metric_schema, create_named_views
from roadlake.data_lake.catalog.views import CONSTANTS, code_digest, definitions
from roadlake.data_lake.install_cache import fetch_cached
from roadlake.data_lake.settings import Settings
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import digest
from roadlake.data_lake.tables import all_tables


def fetch_template(site: Site, target: Path) -> None:
    """Write the template to `target`: from the cache, or else newly made."""
    version = digest(code_digest(), duckdb.__version__)
    fetch_cached("template", version, _make_template, target, spare=site.private / "template")


def _make_template(path: Path) -> None:
    """Create everything over a site without data. `create_all_views` replaces all that depends on the site."""
    with TemporaryDirectory(prefix="roadlake-") as folder, duckdb.connect(path, config=PORTABLE) as db:
        db.begin()
        site = Site.open(folder, Settings(timezone="UTC"))
        create_named_views(db, site, [*definitions(), *all_tables(), *CONSTANTS], is_bound=True)
        metric_columns = create_metric_schema(db, definitions())
        comment_views(db, metric_columns)
        db.execute(
            "CREATE TABLE stored.metric_columns AS SELECT unnest($names) AS name, unnest($columns) AS columns",
            {"names": list(metric_columns), "columns": list(metric_columns.values())},
        )
        db.commit()
