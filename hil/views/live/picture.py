"""The numbers behind the page's drawings."""

from dataclasses import asdict
from typing import Any

import numpy as np

from drivers.dwell import PRELIMINARY
from drivers.pilot.band import band_spectrum
from hil.bench.estimators import detection_of, estimator_of
from hil.control.acquisition import Acquisition
from hil.estimation.bearing import KNOWN_POLAR_REMEDY
from hil.rig.rig import Rig

_COSINES = np.linspace(-1.0, 1.0, 81)
_BAND_BINS = 128
FLAG_WORDS = {
    "ambiguous": "Another direction fits about as well.",
    "poor_fit": "The signal is no clean wave, so this may be far off.",
    "interference": "Another transmitter was heard.",
    "pilot_missed": "The pilot was off for part of the time.",
    "schedule_misfit": "The switch did not step when it was said to.",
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


def picture_of(rig: Rig, acquisition: Acquisition) -> dict[str, Any]:
    """`sky` has rows from +v down, each from -u on, with the phases' agreement in percent."""
    estimator, rate_hz = estimator_of(rig, acquisition), acquisition.radio.sample_rate_hz
    detection = detection_of(rig, acquisition, acquisition.dwells)
    spectrum = estimator.spectrum(detection.pilot_readings(), _COSINES)
    grid, is_tone = rig.grid, rig.settings.first_pilot.kind == "tone"
    return {
        "sky": np.rint(100.0 * spectrum.T[::-1].clip(0.0, 1.0)).astype(int).tolist(),
        "band": rate_hz and band_spectrum(acquisition.dwells, rate_hz, _BAND_BINS),
        "pilot": asdict(detection.lock.pilot) if detection.lock.pilot and is_tone else None,
        "strangers": [asdict(tone) for tone in detection.interferers],
        "array": grid.positions_m(grid.elements).tolist(),
        "main": grid.positions_m(acquisition.main_elements).tolist(),
        "others": grid.positions_m(
            [
                e
                for dwell in acquisition.dwells
                for e in dwell.elements
                if e not in acquisition.main_elements or dwell.stage == PRELIMINARY
            ]
        ).tolist(),
    }
