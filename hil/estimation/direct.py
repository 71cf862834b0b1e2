"""Directions from one array of samples, with no rig."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from drivers.array.geometry import wavenumber_rad_m
from drivers.array.response import Response
from drivers.pilot.reading import detected, read_unknown_waveform
from drivers.support.errors import InputError, NoSignalError
from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.aperture import Aperture
from hil.estimation.bearing import Bearing
from hil.estimation.snapshot import Method, join, one_dwell, require_method
from hil.estimation.solver import solve
from hil.estimation.sources import find_sources
from hil.estimation.verdict import verdict

# Noise alone has Rayleigh magnitudes, which read as 3 dB, and phases about 60° off the best wave.
_LONE_SAMPLE_SNR_DB = 6.0
_LONE_SAMPLE_MISFIT_DEG = 25.0
_ROUNDING = 1e-4


def estimate_direction(
    iq: ArrayLike,
    positions_m: ArrayLike,
    carrier_hz: float,
    method: Method = "ml",
    *,
    range_m: float | None = None,
) -> Bearing:
    """Estimate where one source is, from samples taken at the same time on every element.

    `iq` is (elements, samples) and complex, already calibrated and free of DC offsets; the waveform
    need not be known. `positions_m` is (elements, 2). With `range_m`, the wavefront is spherical.
    Raises NoSignalError on noise alone, and InputError on arguments that cannot give a direction.
    """
    require_method(method)
    samples, positions, carrier = _checked("iq", iq, positions_m, carrier_hz)
    aperture, response = _layout(positions.tobytes(), carrier, range_m)
    readings = [read_unknown_waveform(np.ascontiguousarray(samples), samples.shape[1])]
    if detected(readings):
        snapshots = [join(readings, one_dwell(len(samples)), method)]
        bearing = verdict(solve(aperture, snapshots, [response]), readings)
        # In a single sample, only the phases' agreement tells a source from noise.
        agrees = (
            bearing.snr_db > _LONE_SAMPLE_SNR_DB and bearing.misfit_deg < _LONE_SAMPLE_MISFIT_DEG
        )
        if samples.shape[1] > 1 or agrees:
            return bearing
    raise NoSignalError(
        "no signal common to the elements stands above the noise. Check the source, or give more "
        "samples."
    )


def estimate_directions(
    iq: ArrayLike | None,
    positions_m: ArrayLike,
    carrier_hz: float,
    count: int | None = None,
    *,
    covariance: ArrayLike | None = None,
    snapshots: int | None = None,
    method: Method = "ml",
) -> list[Bearing]:
    """Estimate where several far sources are, the strongest first. No `count` means to count them.

    Give either `iq`, as for `estimate_direction`, or the `covariance` E[x xᴴ] and how many
    `snapshots` it averages. Channels may differ in gain, and dead ones are left out.
    """
    require_method(method)
    if (iq is None) == (covariance is None) or (iq is None and snapshots is None):
        raise InputError("give either iq, or a covariance with its number of snapshots")
    for name, value in (("count", count), ("snapshots", snapshots)):
        if value is not None and not (
            np.asarray(value).dtype.kind in "iuf"
            and np.ndim(value) == 0
            and value >= 1
            and value % 1 == 0
        ):
            raise InputError(f"{name} must be a whole number from 1 up, not {value!r}")
    name = "covariance" if iq is None else "iq"
    given, positions, carrier = _checked(
        name, covariance if iq is None else iq, positions_m, carrier_hz
    )
    _layout(positions.tobytes(), carrier)
    if not np.isfinite(given).all():
        raise InputError(f"{name} holds NaN or infinite values")
    matrix = given.astype(complex) / (np.abs(given).max() or 1.0)
    if iq is not None:
        matrix, snapshots = matrix @ matrix.conj().T, given.shape[1]
    elif matrix.shape != matrix.T.shape or np.abs(matrix - matrix.conj().T).max() > _ROUNDING:
        raise InputError("covariance must be square, and equal to its conjugate transpose")
    return find_sources(
        matrix,
        int(snapshots or 0),
        lambda live: _layout(positions[live].tobytes(), carrier),
        count and int(count),
        verdict,
        method,
    )


def _checked(
    name: str, rows: ArrayLike | None, positions_m: ArrayLike, carrier_hz: float
) -> tuple[Complexes, Floats, float]:
    try:
        samples, positions = np.asarray(rows), np.asarray(positions_m, dtype=float)
        carrier = float(carrier_hz)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}, positions_m and carrier_hz must be numeric: {error}") from error
    if samples.ndim != 2 or samples.dtype.kind != "c" or not samples.size:
        raise InputError(
            f"{name} must be a complex (elements, samples) array, not {samples.dtype} "
            f"{samples.shape}"
        )
    if positions.shape != (len(samples), 2):
        raise InputError(
            f"positions_m must have the shape ({len(samples)}, 2), one row for each row of {name}, "
            f"not {positions.shape}"
        )
    return samples, positions, carrier


@lru_cache(maxsize=32)
def _layout(
    positions_m: bytes, carrier_hz: float, range_m: float | None = None
) -> tuple[Aperture, Response]:
    positions = np.frombuffer(positions_m).reshape(-1, 2)
    if not 0.0 < carrier_hz < math.inf:
        raise InputError("carrier_hz must be a positive frequency")
    if not np.isfinite(positions).all():
        raise InputError("positions_m holds NaN or infinite values")
    if len(positions) < 3:
        raise InputError(f"a direction needs at least 3 elements, not {len(positions)}")
    return Aperture([positions], [wavenumber_rad_m(carrier_hz)]), Response(
        positions, carrier_hz, range_m
    )
