"""A site's trained model, and its file: NumPy arrays and JSON, so that loading one runs no code."""

import io
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from roadlake.data_lake.errors import RoadlakeError
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Record
from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.forecaster import Forecaster
from roadlake.models.forecast.profiles import Calendar, Past
from roadlake.models.forecast.series import Companion, Series, make_series
from roadlake.models.kriging.graph_gp import GraphKernel
from roadlake.tasks.forecast.timeline import FLOW, SATURATION, SPEED

FILE = "model.npz"
FORMAT = 1  # raise it when a stored model would no longer give the same forecasts
COMPANIONS = {SPEED: FLOW, FLOW: SPEED, SATURATION: FLOW}


@dataclass(frozen=True)
class Model:
    """The dictionaries are by variable, and hold those that the site measures."""

    interval_s: int
    ids: list[str]  # the rows of every array
    pasts: dict[str, Past]
    neighbours: dict[str, Ints]
    forecasters: dict[str, Forecaster]
    kernels: dict[str, GraphKernel]  # only where there are stations with no sensor

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {}
        tree = vars(self) | {
            "pasts": {name: past._asdict() for name, past in self.pasts.items()},
            "forecasters": {name: vars(forecaster) for name, forecaster in self.forecasters.items()},
        }

        def set_aside(array: np.ndarray) -> dict[str, str]:
            arrays[name := f"a{len(arrays)}"] = array
            return {"array": name}

        layout = json.dumps(tree, default=set_aside).encode()
        np.savez_compressed(
            buffer := io.BytesIO(), layout=np.frombuffer(layout, np.uint8), allow_pickle=False, **arrays
        )
        return buffer.getvalue()

    @classmethod
    def load(cls, site: Site, record: Record) -> "Model":
        try:
            with np.load(io.BytesIO(site.lake.blob(record, FILE)), allow_pickle=False) as arrays:
                layout = arrays["layout"].tobytes()
                tree = json.loads(layout, object_hook=lambda part: arrays[part["array"]] if "array" in part else part)
        except Exception as error:  # zip, zlib, NumPy and JSON each have their own
            raise RoadlakeError(
                f"{site.lake.storage.uri(record.blobs[FILE])} is missing or damaged ({type(error).__name__}). "
                f"Train it again: roadlake run --only train --date {record.day} --force"
            ) from None
        tree["pasts"] = {name: Past(**past) for name, past in tree["pasts"].items()}
        tree["forecasters"] = {name: Forecaster(**parts) for name, parts in tree["forecasters"].items()}
        tree["kernels"] = {name: GraphKernel(*kernel) for name, kernel in tree["kernels"].items()}
        return cls(**tree)


def each_series(
    inputs: dict[str, Floats], calendar: Calendar, pasts: dict[str, Past], neighbours: dict[str, Ints]
) -> Iterator[tuple[str, Series]]:
    """Each variable with its companion, one at a time, since a large site's do not fit in memory together."""
    companions: dict[str, Companion] = {}

    def made(name: str, companion: Companion | None = None) -> Series:
        # Readings of a station with no past are hidden, since it has no scale.
        readings = np.where(pasts[name].has_values[:, None], inputs[name], np.float32(np.nan))
        series = make_series(readings, calendar, pasts[name], neighbours[name], companion)
        companions[name] = Companion(series.now, series.deviation, series.scale)
        return series

    for name in pasts:
        if COMPANIONS[name] in pasts.keys() - companions.keys():
            made(COMPANIONS[name])
        yield name, made(name, companions.get(COMPANIONS[name]))
