"""The ML estimator's variance against the number of elements."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from drivers.array.geometry import Direction, wrap_deg
from drivers.capture.frontend import SwitchedFrontEnd
from drivers.dwell import MAIN, PRELIMINARY, DwellPlan, equal_dwells
from hil.bench.devices import build_devices
from hil.estimation.estimator import Estimator
from hil.experiments.parallel import map_jobs
from hil.experiments.simulation import mock_rig
from hil.rig.rig import Rig
from hil.selection.methods import choose
from hil.selection.planner import planner_for

SOURCE = Direction(30.0, 60.0)
COUNTS = (3, 4, 5, 7, 9, 13, 17, 21, 25, 33, 41, 49)
METHODS = ("greedy", "random", "expected")
DWELL_SAMPLES = 128
_BATCH = 50


def ml_variances_rad2(
    trials: int,
    workers: int | None,
    progress: Callable[[int, int], None],
    counts: Sequence[int] = COUNTS,
) -> dict[str, list[float]]:
    """Per method and count, scaled to the paper's single snapshot with known gain.

    The main set is measured alone, as in the paper, although on its own it is ambiguous.
    """
    with tempfile.TemporaryDirectory() as scratch:
        rig = mock_rig(Path(scratch)).with_settings(mock={"snr_db": 0})
    batches = [range(start, min(trials, start + _BATCH)) for start in range(0, trials, _BATCH)]
    jobs = [
        (rig, method, count, batch) for method in METHODS for count in counts for batch in batches
    ]
    errors_deg: list[float] = []
    for done, found in enumerate(map_jobs(_errors_deg, jobs, workers), start=1):
        errors_deg += found
        progress(done, len(jobs))
    squares = np.radians(errors_deg).reshape(len(METHODS), len(counts), trials) ** 2
    # Two samples against the reference are worth one of the paper's snapshots.
    return dict(zip(METHODS, (squares.mean(axis=2) * DWELL_SAMPLES / 2).tolist(), strict=True))


def _errors_deg(job: tuple[Rig, str, int, range]) -> list[float]:
    rig, method, count, trials = job
    (radio, wiring), devices = rig.live(), build_devices(rig)
    assert devices.scene is not None
    devices.scene.source = SOURCE
    planner = planner_for(rig.grid, wiring, radio.carrier_hz, rig.settings.acquisition)
    estimator = Estimator(rig.grid, rig.settings.first_pilot, devices.radio.state())
    front_end, errors_deg = SwitchedFrontEnd(wiring, devices.radio, devices.switch), []
    for trial in trials:
        devices.scene.reseed(count, trial)
        front_end.open()
        early = front_end.capture(
            equal_dwells(planner.preliminary, 16 * DWELL_SAMPLES), PRELIMINARY
        )
        first = estimator.estimate(estimator.detect(early))
        groups = planner.model.linked(
            choose(planner.model, count, first.azimuth_deg, method, trial)
        )
        dwells = front_end.capture([DwellPlan(group, DWELL_SAMPLES) for group in groups], MAIN)
        front_end.close()
        bearing = estimator.estimate(estimator.detect(dwells))
        # The preliminary estimate picks among the aliases.
        nearest = min((bearing.direction, *bearing.rivals), key=first.direction.separation_deg)
        errors_deg.append(wrap_deg(nearest.azimuth_deg - SOURCE.azimuth_deg))
    return errors_deg
