"""Collects a benchmark's tables and targets, and writes them to its page in results/."""

import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

RESULTS = Path(__file__).with_name("results")
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "roadlake"  # inputs that take long to make


class Section:
    """A benchmark module has a docstring, whose first line is the title and whose rest is the method, and a
    function `run(section)`."""

    def __init__(self, name: str, doc: str) -> None:
        self.name = name
        title, _, method = doc.strip().partition("\n")
        self._blocks = [f"# {title.rstrip('.')}", method.strip()]
        self._targets: list[tuple[str, ...]] = []
        self.missed: list[str] = []

    def text(self, paragraph: str) -> None:
        self._blocks.append(paragraph)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self._blocks.append(_markdown(header, rows))

    def target(self, what: str, value: float, *, at_least: float | None = None, at_most: float | None = None) -> None:
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        if at_least is None or at_most is None:
            limit = f"at most {at_most:g}" if at_least is None else f"at least {at_least:g}"
        else:
            limit = f"{at_least:g} to {at_most:g}"
        self._targets.append((what, _cell(value), limit, "yes" if met else "**no**"))
        if not met:
            self.missed.append(what)

    def render(self) -> str:
        targets = [_markdown(("target", "measured", "limit", "met"), self._targets)] if self._targets else []
        footer = f"`make bench ONLY={self.name}`, on {hardware()}."
        return "\n\n".join(filter(None, [*self._blocks, *targets, footer]))

    def save(self) -> None:
        (RESULTS / f"{self.name}.md").write_text(f"{self.render()}\n", "utf-8")


def best_time_s(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest wall time of a few calls, so that compilation and cold caches don't count."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}"


def _markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(_cell, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.3g}".rstrip(".")
    return "" if value is None else str(value)
