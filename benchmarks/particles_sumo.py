"""Offor's motorway (section 4.4) simulated with SUMO, through files only. Results are cached outside the repository.

Three lanes in segments of 0.5 km, cars and buses as in his Table 4.1, loops at every boundary read each minute. The
inflow rises and falls, a lane of segments 10 to 14 closes for a while, and so does a lane further on in every later
stretch of 100 segments. The road starts full, since a vehicle would take six hours to cross 1,000 segments.
Simulating that many takes several minutes, once.
"""

import hashlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree.ElementTree import iterparse

import numpy as np

from benchmarks.harness import CACHE
from roadlake.models.state.problem import Corridor
from roadlake.units import KM_PER_MILE

SEGMENT_M = 500
LANES = 3
LIMIT_MS = 25
PERIOD_S = 60
MPH_PER_MS = 3.6 / KM_PER_MILE
MICROSCOPIC_SEGMENTS = 20  # longer roads use SUMO's mesoscopic queues: car following would take hours
INFLOW_VPH = ((0.0, 4000), (0.15, 5400), (0.25, 3000), (0.35, 5000), (0.75, 3000))  # from this share of the run on
CLOSED = (0.45, 0.75)  # shares of the run
VEHICLES = """<vTypeDistribution id="mix">
<vType id="car" maxSpeed="25" accel="1.0" decel="4.5" sigma="0.5" length="5" minGap="2.5" probability="0.9"/>
<vType id="bus" maxSpeed="20" accel="0.8" decel="4.5" sigma="0.5" length="10" minGap="3" probability="0.1"/>
</vTypeDistribution>"""


def motorway(segments: int, minutes: int, seed: int) -> Corridor:
    """What the loops at the end of every segment read."""
    files = _scenario(segments, minutes * 60)
    key = hashlib.sha256(repr((files, seed)).encode()).hexdigest()[:16]
    cache = CACHE / f"sumo-{key}.npy"
    if not cache.exists():
        readings = _simulate(files, segments, minutes, seed)
        cache.parent.mkdir(parents=True, exist_ok=True)
        np.save(cache, readings)
    speed_mph, flow_vph = np.load(cache)
    occupancy = np.full(flow_vph.shape, np.nan)
    each = np.ones(segments)
    position_mi = np.arange(1, segments + 1) * SEGMENT_M / 1000 / KM_PER_MILE
    return Corridor(PERIOD_S, position_mi, LANES * each, LIMIT_MS * MPH_PER_MS * each, speed_mph, flow_vph, occupancy)


def _scenario(segments: int, duration_s: int) -> dict[str, str]:
    """SUMO's input files by name. Edge 0 leads in, and the last edge leads out."""
    edges = range(segments + 2)
    nodes = [f'<node id="n{i}" x="{i * SEGMENT_M}" y="0"/>' for i in range(segments + 3)]
    links = [f'<edge id="e{i}" from="n{i}" to="n{i + 1}" numLanes="{LANES}" speed="{LIMIT_MS}"/>' for i in edges]
    extras = [
        f'<inductionLoop id="{i - 1}_{lane}" lane="e{i}_{lane}" pos="{SEGMENT_M - 50}" period="{PERIOD_S}" '
        'file="loops.xml"/>'
        for i in range(1, segments + 1)
        for lane in range(LANES if segments <= MICROSCOPIC_SEGMENTS else 1)  # a mesoscopic loop spans all lanes
    ]
    for first in range(10, segments - 4, 100):
        closed = "".join(f'<closingLaneReroute id="e{i}_0" allow="authority"/>' for i in range(first, first + 5))
        extras.append(
            f'<rerouter id="r{first}" edges="e{first - 1}"><interval begin="{CLOSED[0] * duration_s:.0f}" '
            f'end="{CLOSED[1] * duration_s:.0f}">{closed}</interval></rerouter>'
        )
    trips = [VEHICLES] + [f'<route id="from{i}" edges="{" ".join(f"e{j}" for j in edges[i:])}"/>' for i in edges[:-1]]
    abreast = round(INFLOW_VPH[0][1] / 3600 / 21 * SEGMENT_M / LANES)  # traffic settles at about 21 m/s
    trips += [
        f'<vehicle id="v{i}_{lane}_{k}" type="mix" route="from{i}" depart="0" departLane="{lane}" '
        f'departPos="{(k + 0.5) * SEGMENT_M / abreast:.0f}" departSpeed="15"/>'
        for i in edges[:-1]
        for lane in range(LANES)
        for k in range(abreast)
    ]
    ends = [share for share, _ in INFLOW_VPH[1:]] + [1.0]
    trips += [
        f'<flow id="f{start}" type="mix" route="from0" begin="{start * duration_s:.0f}" end="{end * duration_s:.0f}" '
        f'period="exp({vph / 3600:.4f})" departLane="free" departSpeed="avg"/>'
        for (start, vph), end in zip(INFLOW_VPH, ends, strict=True)
    ]
    parts = {"nodes": nodes, "edges": links, "additional": extras, "routes": trips}
    return {f"{root}.xml": "\n".join([f"<{root}>", *lines, f"</{root}>"]) for root, lines in parts.items()}


def _simulate(files: dict[str, str], segments: int, minutes: int, seed: int) -> np.ndarray:
    """Speed and flow, each (station, minute)."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        _call("netconvert", "-n nodes.xml -e edges.xml -o net.xml --no-internal-links", folder)
        _call(
            "sumo",
            f"-n net.xml -r routes.xml -a additional.xml --end {minutes * 60} --seed {seed} --time-to-teleport -1 "
            "--ignore-route-errors --no-step-log --no-warnings --xml-validation.routes never"
            + (" --mesosim --meso-lane-queue --meso-overtaking" if segments > MICROSCOPIC_SEGMENTS else ""),
            folder,
        )
        count, pace = np.zeros((2, segments, minutes))
        for _, row in iterparse(Path(folder, "loops.xml")):
            if row.tag == "interval":
                place = int(row.attrib["id"].split("_")[0]), int(float(row.attrib["begin"])) // PERIOD_S
                if segments <= MICROSCOPIC_SEGMENTS:
                    vehicles = float(row.attrib["nVehContrib"])
                    speed_ms = float(row.attrib["harmonicMeanSpeed"])
                else:
                    vehicles = float(row.get("flow", 0)) * PERIOD_S / 3600
                    speed_ms = float(row.get("speed", 0))
                count[place] += vehicles
                pace[place] += vehicles / max(speed_ms, 0.1)
                row.clear()
    return np.stack([MPH_PER_MS * count / np.where(count > 0, pace, np.nan), count * 3600 / PERIOD_S])


def _call(program: str, arguments: str, folder: str) -> None:
    path = shutil.which(program, path=Path(sys.executable).parent) or shutil.which(program)
    if path is None:
        raise SystemExit(f"{program} is missing: install the `bench` extra, which holds eclipse-sumo")
    # Without validation SUMO never looks for a schema on the network.
    command = [path, *arguments.split(), "--xml-validation", "never"]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
