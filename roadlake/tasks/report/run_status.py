"""The block about the last run, at the top of reports/index.html.

It is written after every run, also one that failed at its start. So it needs no settings, no lake and no lock.
"""

import re
from html import escape
from pathlib import Path

from roadlake.data_lake.runs import last_run

_BLOCK = re.compile(r'<section id="last-run">.*?</section>', re.S)
_BARE_PAGE = '<!doctype html>\n<meta charset="utf-8">\n<title>roadlake</title>\n<main></main>\n'


def write_run_status(site_path: Path) -> None:
    """Put the last run on the index. A site without an index gets one only to show a failure."""
    index = site_path / "reports" / "index.html"
    run = last_run(site_path)
    if run is None or not (index.exists() or run.has_failed):
        return
    page = index.read_text(encoding="utf-8") if index.exists() else _BARE_PAGE
    title = f"Last run, {run.started_at:%Y-%m-%d %H:%M} UTC: {run.outcome.replace('_', ' ')}"
    lines = "".join(f"<p>{escape(line)}</p>" for line in run.message.splitlines())
    block = f'<section id="last-run"><h2>{title}</h2>{lines}</section>'

    index.parent.mkdir(exist_ok=True)
    unfinished = index.with_name(".unfinished-status")
    unfinished.write_text(_BLOCK.sub("", page).replace("<main>", f"<main>{block}", 1), encoding="utf-8")
    unfinished.replace(index)
