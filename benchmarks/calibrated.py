"""Calibration at one direction against the true gains, and what the error bar covers."""

from pathlib import Path

import hil
from benchmarks.common import Findings, monte_carlo
from hil.experiments.simulation import mock_rig, with_true_gains

TRIALS = 2000


def run(scratch: Path) -> Findings:
    ideal = mock_rig(scratch)
    for range_m in (None, 2.0):
        rigs = []
        for seed in range(8):
            rough = {"random_phases": True, "gain_error_db": 3, "seed": seed}
            rig = ideal.with_settings(mock=rough, acquisition={"range_m": range_m})
            with hil.Testbed(rig) as testbed:
                testbed.scene.source = hil.Direction(40, 35, range_m)
                look = hil.take_look(testbed, testbed.scene.source)
            rigs.append(rig.with_calibration(hil.calibrate(rig, [look])))
        ours, true = (
            monte_carlo(some, TRIALS, range_m) for some in (rigs, list(map(with_true_gains, rigs)))
        )
        ratio = ours.rmse_deg / true.rmse_deg
        text = (
            f"range {range_m or 'far'}: RMSE {ours.rmse_deg:.4f}°, with true gains "
            f"{true.rmse_deg:.4f}°, ratio {ratio:.2f}"
        )
        yield text, ratio <= 1.2 and ours.wrong == 0
    for snr_db in (0, 20):
        for error_deg in (0, 2):
            scenes = [
                {"seed": seed, "snr_db": snr_db, "phase_error_deg": error_deg}
                for seed in range(500)
            ]
            coverage = monte_carlo(
                [ideal.with_settings(mock=scene) for scene in scenes], TRIALS
            ).coverage
            yield (
                f"{snr_db} dB, path errors of {error_deg}°: {coverage:.1%} within 1.96 sigma",
                0.90 <= coverage <= 0.99,
            )
