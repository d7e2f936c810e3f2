"""A site's trained model, and the file that stores it.

The file holds only NumPy arrays and JSON, so loading it runs no code. Its array `layout` is a JSON document in which
each other array appears as `{"array": name}`. Every later release must read that document, so its keys are fixed.
`_to_document` and `_from_document` are the only places that map them to Python names.
"""

import io
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

from roadlake.data_lake.errors import LakeDamaged
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Record
from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats, Ints
from roadlake.models.forecast.forecaster import FittedMethod, Forecaster
from roadlake.models.forecast.profiles import Calendar, Past
from roadlake.models.forecast.series import Companion, Series, make_series
from roadlake.models.kriging.graph_gp import GraphKernel
from roadlake.tasks.forecast.timeline import FLOW, SATURATION, SPEED

MODEL_FILE = "model.npz"
MODEL_FORMAT = 1  # raise it when a stored model would no longer give the same forecasts
COMPANIONS = {SPEED: FLOW, FLOW: SPEED, SATURATION: FLOW}  # the other variable that each variable's methods use

# The stored key of each field of `Forecaster`.
FORECASTER_KEYS = {
    "method": "chosen",
    "also": "also",
    "stations": "stations",
    "horizons": "horizons",
    "fits": "fits",
    "blend_weights": "weights",
    "intervals": "bands",
    "profile_interval": "blind_band",
    "new_station_ratios": "newcomer_band",
}


@dataclass(frozen=True)
class TrainedModel:
    """All that is needed to issue forecasts. The dicts are by variable, and hold those that the site measures."""

    interval_s: int
    ids: list[str]  # the stations, in the order of the rows of every array
    pasts: dict[str, Past]
    neighbours: dict[str, Ints]
    forecasters: dict[str, Forecaster]
    kernels: dict[str, GraphKernel]  # only if there are stations without a sensor

    def to_bytes(self) -> bytes:
        """The content of `MODEL_FILE`."""
        arrays: dict[str, Any] = {}

        def store_array(array: np.ndarray) -> dict[str, str]:
            name = f"a{len(arrays)}"
            arrays[name] = array
            return {"array": name}

        layout = json.dumps(_to_document(self), default=store_array).encode()
        buffer = io.BytesIO()
        arrays["layout"] = np.frombuffer(layout, np.uint8)
        # This is `np.savez_compressed` at the lowest level, which is several times as fast and hardly larger.
        with ZipFile(buffer, "w", ZIP_DEFLATED, compresslevel=1) as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.save(file, array, allow_pickle=False)
        return buffer.getvalue()

    @staticmethod
    def load(site: Site, record: Record) -> "TrainedModel":
        """Read the model that belongs to a record of `train`."""
        try:
            with np.load(io.BytesIO(site.lake.blob(record, MODEL_FILE)), allow_pickle=False) as arrays:

                def restore_array(node: dict[str, Any]) -> Any:
                    return arrays[node["array"]] if "array" in node else node

                document = json.loads(arrays["layout"].tobytes(), object_hook=restore_array)
        except Exception as error:  # zip, zlib, NumPy and JSON each raise different errors
            raise LakeDamaged(
                f"{site.lake.storage.uri(record.blobs[MODEL_FILE])} is missing or damaged ({type(error).__name__}). "
                f"`roadlake run --only train --date {record.day} --force` trains it again"
            ) from None
        return _from_document(document)


def _to_document(model: TrainedModel) -> dict[str, Any]:
    def past_document(past: Past) -> dict[str, Any]:
        return {"values": past.values, "day": past.day, "weekday": past.weekday}

    def forecaster_document(forecaster: Forecaster) -> dict[str, Any]:
        stored = {key: getattr(forecaster, field) for field, key in FORECASTER_KEYS.items()}
        stored["fits"] = {
            name: {"stations": fit.stations, "params": fit.params} for name, fit in forecaster.fits.items()
        }
        return stored

    return {
        "interval_s": model.interval_s,
        "ids": model.ids,
        "pasts": {variable: past_document(past) for variable, past in model.pasts.items()},
        "neighbours": model.neighbours,
        "forecasters": {variable: forecaster_document(value) for variable, value in model.forecasters.items()},
        "kernels": model.kernels,  # each is stored as a list of its fields
    }


def _from_document(document: dict[str, Any]) -> TrainedModel:
    def read_past(stored: dict[str, Any]) -> Past:
        return Past(stored["values"], stored["day"], stored["weekday"])

    def read_forecaster(stored: dict[str, Any]) -> Forecaster:
        fields = {field: stored[key] for field, key in FORECASTER_KEYS.items()}
        fields["fits"] = {name: FittedMethod(fit["stations"], fit["params"]) for name, fit in stored["fits"].items()}
        return Forecaster(**fields)

    return TrainedModel(
        interval_s=document["interval_s"],
        ids=document["ids"],
        pasts={variable: read_past(stored) for variable, stored in document["pasts"].items()},
        neighbours=document["neighbours"],
        forecasters={variable: read_forecaster(stored) for variable, stored in document["forecasters"].items()},
        kernels={variable: GraphKernel(*stored) for variable, stored in document["kernels"].items()},
    )


def series_by_variable(
    inputs: dict[str, Floats], calendar: Calendar, pasts: dict[str, Past], neighbours: dict[str, Ints]
) -> Iterator[tuple[str, Series]]:
    """Yield each variable with its series, the same way in training and in forecasting.

    The series are built one at a time, because those of a large site do not fit in memory together.
    """
    companions: dict[str, Companion] = {}

    def build(variable: str, companion: Companion | None = None) -> Series:
        # A station without a past has no scale, so its readings are hidden.
        readings = np.where(pasts[variable].has_values[:, None], inputs[variable], np.float32(np.nan))
        series = make_series(readings, calendar, pasts[variable], neighbours[variable], companion)
        companions[variable] = Companion(series.now, series.deviation, series.scale)
        return series

    for variable in pasts:
        other = COMPANIONS[variable]
        if other in pasts and other not in companions:
            build(other)
        series = build(variable, companions.get(other))
        if SPEED in companions:
            is_slow = companions[SPEED].now < CONGESTED_BELOW_MPH
            series = replace(series, is_congested=is_slow & pasts[SPEED].has_values[:, None])
        yield variable, series
        del series
