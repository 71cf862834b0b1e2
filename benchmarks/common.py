"""Monte Carlo trials for the benchmarks."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import hil
from drivers.support.numpy_types import Floats
from hil.experiments.parallel import map_jobs
from hil.experiments.simulation import trial
from hil.selection.bound import crlb_rad2

ROOT = Path(__file__).resolve().parent.parent
# A line of text, and whether it meets its target; None where it has none.
Findings = Iterator[tuple[str, bool | None]]
FULL_SCAN = {"preliminary": "none", "main": {"method": "all", "samples": 4096}}
REAL_PARTS = {
    "isolation_db": 40,
    "oscillator": {
        "crystal_ppm": 30,
        "drift_hz_s": 5,
        "phase_noise_dbc_hz": -80,
        "hum_dbc": -40,
        "spur_dbc": -50,
    },
}


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


@dataclass(frozen=True)
class Errors:
    """Per trial, in azimuth. `bound_deg` is worked from the true direction and SNR."""

    error_deg: Floats
    sigma_deg: Floats
    bound_deg: Floats
    flagged: Floats
    separation_deg: Floats
    radius_deg: Floats

    @property
    def wrong(self) -> int:
        return int((np.maximum(abs(self.error_deg), self.separation_deg) > 5).sum())

    @property
    def wrong_unflagged(self) -> int:
        return int(((self.separation_deg > 5) & (self.flagged == 0)).sum())

    @property
    def rmse_deg(self) -> float:
        """Of the trials on the right peak."""
        return rms(self.error_deg[self.separation_deg <= 5])

    @property
    def coverage(self) -> float:
        return float(np.mean(abs(self.error_deg) <= 1.96 * self.sigma_deg))


def monte_carlo(rigs: list[hil.Rig], trials: int, range_m: float | None = None) -> Errors:
    """Random azimuths at a polar angle of 60°, shared out among the rigs."""
    batches = np.array_split(np.arange(trials), max(len(rigs), trials // 250))
    jobs = [(rigs[n % len(rigs)], batch.tolist(), range_m) for n, batch in enumerate(batches)]
    return Errors(*np.concatenate(list(map_jobs(_batch, jobs, None))).T)


def _batch(job: tuple[hil.Rig, list[int], float | None]) -> list[tuple[float | None, ...]]:
    rig, numbers, range_m = job
    testbed, rows = hil.Testbed(rig), []
    for number in numbers:
        source = hil.Direction(np.random.default_rng(number).uniform(0, 360), 60, range_m)
        found = trial(testbed, source, [number])
        plan = [dwell.plan for dwell in found.dwells]
        bound = crlb_rad2(rig.grid, plan, 2.4e9, source.azimuth_deg, 60, rig.settings.mock.snr_db)
        bearing = found.bearing
        rows.append(
            (
                found.azimuth_error_deg,
                bearing.sigma_deg,
                np.degrees(bound**0.5),
                len(bearing.flags),
                found.error_deg,
                bearing.radius95_deg,
            )
        )
    return rows
