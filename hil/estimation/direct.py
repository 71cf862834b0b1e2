"""A direction from one array of samples, with no rig."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from drivers.array.geometry import wavenumber_rad_m
from drivers.pilot.reading import detected, read_unknown_waveform
from drivers.support.errors import InputError, NoSignalError
from hil.estimation.aperture import Aperture
from hil.estimation.bearing import Bearing
from hil.estimation.snapshot import Method, join, require_method
from hil.estimation.solver import solve
from hil.estimation.verdict import verdict

# Noise alone has Rayleigh magnitudes, which read as 3 dB, and phases about 60° off the best wave.
_LONE_SAMPLE_SNR_DB = 6.0
_LONE_SAMPLE_MISFIT_DEG = 25.0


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
    try:
        samples, positions = np.asarray(iq), np.asarray(positions_m, dtype=float)
        wavenumber = wavenumber_rad_m(float(carrier_hz))
    except (TypeError, ValueError) as error:
        raise InputError(f"iq, positions_m and carrier_hz must be numeric: {error}") from error
    if samples.ndim != 2 or samples.dtype.kind != "c" or not samples.size:
        raise InputError(
            f"iq must be a complex (elements, samples) array, not {samples.dtype} {samples.shape}"
        )
    if positions.shape != (len(samples), 2):
        raise InputError(
            f"positions_m must have the shape ({len(samples)}, 2), one row for each row of iq, "
            f"not {positions.shape}"
        )
    aperture = _aperture(positions.tobytes(), wavenumber)
    readings = [read_unknown_waveform(np.ascontiguousarray(samples), samples.shape[1])]
    if detected(readings):
        snapshots = [join(readings, [np.arange(len(samples))], len(samples), method)]
        bearing = verdict(solve(aperture, snapshots, range_m), snapshots, readings)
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


@lru_cache(maxsize=32)
def _aperture(positions_m: bytes, wavenumber_rad_m: float) -> Aperture:
    positions = np.frombuffer(positions_m).reshape(-1, 2)
    if not 0.0 < wavenumber_rad_m < math.inf:
        raise InputError("carrier_hz must be a positive frequency")
    if not np.isfinite(positions).all():
        raise InputError("positions_m holds NaN or infinite values")
    if len(positions) < 3:
        raise InputError(f"a direction needs at least 3 elements, not {len(positions)}")
    return Aperture([positions], [wavenumber_rad_m])
