"""A look as JSON, so that a sweep can keep it. It is far smaller than its samples."""

from dataclasses import asdict
from typing import Any

import numpy as np

from calibration.look import Look
from drivers.array.geometry import Direction
from drivers.array.wiring import SignalPath
from drivers.dwell import RadioState
from drivers.pilot.reading import Reading
from drivers.support.numpy_types import Complexes


def look_to_json(look: Look) -> dict[str, Any]:
    return vars(look) | {
        "source": look.source and look.source.to_json(),
        "readings": [_reading_to_json(reading) for reading in look.readings],
        "radio": asdict(look.radio),
        "offsets": _offsets_to_json(look.offsets),
        "other_hops": [look_to_json(own) for own in look.other_hops],
    }


def look_from_json(stored: dict[str, Any]) -> Look:
    gains_db = stored["radio"]["gains_db"]
    changes = {
        "source": stored["source"] and Direction(**stored["source"]),
        "readings": [_reading_from_json(own) for own in stored["readings"]],
        "radio": RadioState(**stored["radio"] | {"gains_db": gains_db and tuple(gains_db)}),
        "offsets": _offsets_from_json(stored["offsets"]),
        "other_hops": tuple(map(look_from_json, stored["other_hops"])),
        "flags": tuple(stored["flags"]),
        "notes": tuple(stored["notes"]),
    }
    return Look(**stored | changes)


def _reading_to_json(reading: Reading) -> dict[str, Any]:
    keys = {k: v.item() if isinstance(v, np.generic) else v for k, v in asdict(reading).items()}
    return keys | {
        "covariance": _parts(reading.covariance),
        "signature": _parts(reading.signature),
        "offsets": _offsets_to_json(reading.offsets),
        "lags": reading.lags and [float(reading.lags[path]) for path in reading.paths],
    }


def _reading_from_json(stored: dict[str, Any]) -> Reading:
    paths = tuple(SignalPath(tuple(e), receiver, tuple(c)) for e, receiver, c in stored["paths"])
    changes = {
        "paths": paths,
        "covariance": np.array(stored["covariance"]) @ [1, 1j],
        "signature": np.array(stored["signature"]) @ [1, 1j],
        "flags": tuple(stored["flags"]),
        "offsets": _offsets_from_json(stored["offsets"]),
        "lags": stored["lags"] and dict(zip(paths, stored["lags"], strict=True)),
    }
    return Reading(**stored | changes)


def _parts(values: Complexes) -> Any:
    return np.stack([values.real, values.imag], axis=-1).tolist()


def _offsets_to_json(offsets: Any) -> Any:
    return offsets and [[receiver, gain.real, gain.imag] for receiver, gain in offsets.items()]


def _offsets_from_json(stored: Any) -> Any:
    return stored and {receiver: complex(real, imag) for receiver, real, imag in stored}
