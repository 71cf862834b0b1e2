"""The numbers behind the page's drawings."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from calibration.solver import Sighting, UnlinkedError, solve_gains
from drivers.array.geometry import Element, Grid
from drivers.dwell import PRELIMINARY, Dwell
from drivers.pilot.band import band_spectrum
from drivers.pilot.reading import detected, read_dwell
from hil.bench.estimators import detection_of, estimator_of
from hil.control.acquisition import Acquisition
from hil.estimation.bearing import KNOWN_POLAR_REMEDY
from hil.rig.rig import Rig

_COSINES = np.linspace(-1.0, 1.0, 81)
_BAND_BINS = 128
_SILENCE = 1e-20
FLAG_WORDS = {
    "ambiguous": "Another direction fits about as well.",
    "poor_fit": "The signal is no clean wave, so this may be far off.",
    "interference": "Another transmitter was heard.",
    "pilot_missed": "The pilot was off for part of the time.",
    "schedule_misfit": "The switch did not step when it was said to.",
    "low_snr": "The pilot is faint under noise or a wideband signal. Take more samples.",
    "no_redundancy": "There are too few antennas to check the result.",
    "near_boresight": "The source is nearly straight ahead, where azimuth means little.",
    "near_horizon": f"The source is side-on, so its polar angle is unsure. {KNOWN_POLAR_REMEDY}",
    "weak_path": "One antenna is much weaker than the rest. Check its cable.",
    "clipped": "The signal is too strong. Lower the gain.",
    "pilot_near_dc": "The pilot is too near the radio's centre frequency.",
    "calibration_old": "The calibration is old.",
    "temperature_drift": "The radio's temperature has changed since calibration.",
    "receivers_unaligned": "The receivers need a refresh of their calibration.",
    "short_recording": "The recording ran out of samples.",
    "geometry_differs": "The recording was made on another array.",
    "no_pilot": "The pilot is not heard. This is the last bearing.",
}


def picture_of(
    rig: Rig, acquisition: Acquisition | None, dwells: Sequence[Dwell]
) -> dict[str, Any]:
    """The sky is of the last acquisition; the band and the elements are of the newest `dwells`."""
    grid, radio = rig.grid, rig.settings.radio
    rate_hz = acquisition.radio.sample_rate_hz if acquisition else radio and radio.sample_rate_hz
    picture = {
        "sky": None,
        "band": rate_hz and band_spectrum(dwells, rate_hz, _BAND_BINS),
        "pilot": None,
        "strangers": [],
        "array": grid.positions_m(grid.elements).tolist(),
        "elements": _elements(grid, dwells),
        "main": [],
        "others": [],
    }
    return picture | (_of_acquisition(rig, acquisition, dwells) if acquisition else {})


def _of_acquisition(rig: Rig, acquisition: Acquisition, dwells: Sequence[Dwell]) -> dict[str, Any]:
    """`sky` has rows from +v down, each from -u on, with the phases' agreement in percent."""
    detection = detection_of(rig, acquisition, acquisition.dwells)
    spectrum = estimator_of(rig, acquisition).spectrum(detection.pilot_readings(), _COSINES)
    sky = np.rint(100.0 * spectrum.T[::-1].clip(0.0, 1.0)).astype(int).tolist()
    if dwells[0] is not acquisition.dwells[0]:
        return {"sky": sky}
    tone, main = detection.lock.pilot, acquisition.main_elements
    others = [e for d in dwells for e in d.elements if e not in main or d.stage == PRELIMINARY]
    return {
        "sky": sky,
        "pilot": asdict(tone) if tone and rig.settings.first_pilot.kind == "tone" else None,
        "strangers": [asdict(tone) for tone in detection.interferers],
        "main": rig.grid.positions_m(main).tolist(),
        "others": rig.grid.positions_m(others).tolist(),
    }


def _elements(grid: Grid, dwells: Sequence[Dwell]) -> list[dict[str, Any]]:
    """Each one's whole power, and the uncalibrated phase of the strongest shared signal."""
    dwells = [dwell for dwell in dwells if dwell.carrier_hz == dwells[-1].carrier_hz]
    powers = {e: row.var() for d in dwells for e, row in zip(d.elements, d.samples, strict=True)}
    readings = [read_dwell(dwell) for dwell in dwells if len(dwell.paths) > 1]
    phases_deg: dict[Element, float] = {}
    if readings and detected(readings):
        sightings = [Sighting(own, np.ones(len(own.paths), complex)) for own in readings]
        with suppress(UnlinkedError):
            gains = solve_gains(sightings, lambda path: path.element).gains
            reference = gains[grid.reference if grid.reference in gains else min(gains)].gain
            phases_deg = {
                e: float(np.angle(own.gain / reference, deg=True)) for e, own in gains.items()
            }
    return [
        {
            "element": element,
            "position_m": grid.positions_m([element])[0].tolist(),
            "level_dbfs": 10.0 * math.log10(max(powers[element], _SILENCE)),
            "phase_deg": phases_deg.get(element),
        }
        for element in sorted(powers)
    ]
