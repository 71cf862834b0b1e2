"""The estimators that a rig file asks for."""

from collections.abc import Sequence

from calibration.correction import Correction
from drivers.dwell import Dwell, RadioState
from drivers.pilot.detection import Detection
from drivers.pilot.detector import Detector
from hil.control.acquisition import Acquisition
from hil.estimation.estimator import Estimator
from hil.rig.rig import Rig


def estimators_for(
    rig: Rig, radio: RadioState, correction: Correction, range_m: float | None = None
) -> list[Estimator]:
    """One for each pilot. `range_m` stands in where the rig gives none."""
    grid, own = rig.grid_at(radio.carrier_hz), rig.settings.acquisition
    return [
        Estimator(
            grid, pilot, radio, own.estimator, correction, own.range_m or range_m, own.tolerance_deg
        )
        for pilot in rig.settings.every_pilot
    ]


def estimator_of(rig: Rig, acquisition: Acquisition) -> Estimator:
    """One like that which gave this acquisition."""
    every = estimators_for(rig, acquisition.radio, acquisition.correction, acquisition.range_m)
    return next(own for own in every if own.name == acquisition.pilot)


def detection_of(rig: Rig, acquisition: Acquisition, dwells: Sequence[Dwell]) -> Detection:
    """Its pilot's, in some of its dwells, with the locks that it had."""
    detector = Detector(rig.settings.every_pilot, acquisition.radio, acquisition.locks)
    names = rig.settings.pilot_names
    return detector.add(dwells).detections()[names.index(acquisition.pilot)]
