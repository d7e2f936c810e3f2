"""The code of an earlier commit, to run beside the working tree."""

import subprocess
from compileall import compile_dir
from pathlib import Path

from benchmarks.harness import CACHE

ROOT = Path(__file__).resolve().parents[1]
FIRST_RELEASE = "37ed947"


def checkout(commit: str, folder: Path) -> Path:
    """Put the commit's files into the folder."""
    subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, folder], check=True)
    subprocess.run(["git", "-C", folder, "checkout", "--quiet", commit], check=True)
    return folder


def released_environment() -> dict[str, str]:
    """The variables with which `run_command` runs the first release. Its files, and so its kernels, are kept."""
    folder = CACHE / FIRST_RELEASE
    if not folder.exists():
        checkout(FIRST_RELEASE, folder)
    compile_dir(folder / "roadlake", quiet=1)  # as `make` does for the working tree
    return {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}
