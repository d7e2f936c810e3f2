"""Runs the benchmarks whose names contain one of the arguments, or all, each in a process of its own."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.harness import Section
from tests.support.sites import SHARED_DATA


def run_one(name: str) -> int:
    module = import_module(f"benchmarks.{name}")
    section = Section(name, module.__doc__ or name)
    try:
        module.run(section)
    except FileNotFoundError:
        if SHARED_DATA.exists():
            raise
        print(f"{name}: skipped, since it needs the real data in ../shared/data")
        return 0
    section.save()
    print(section.render(), end="\n\n")
    return 1 if section.missed else 0


def main(wanted: list[str]) -> int:
    modules = sorted(Path(__file__).parent.glob("*.py"))
    known = [path.stem for path in modules if re.search(r"^def run\(section", path.read_text("utf-8"), re.M)]
    if len(wanted) == 1 and wanted[0] in known:
        return run_one(wanted[0])
    names = [name for name in known if not wanted or any(part in name for part in wanted)]
    if not names:
        sys.exit(f"No such benchmark. There are: {', '.join(known)}")
    failed = [name for name in names if subprocess.call([sys.executable, "-m", "benchmarks", name])]
    if failed:
        print(f"Missed a target or failed: {', '.join(failed)}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
