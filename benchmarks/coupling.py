"""A mock 3x3 with and without coupling, calibrated from 24 directions."""

from pathlib import Path

import hil
from benchmarks.common import Findings, monte_carlo, rms
from calibration.routines import fit_table
from hil.experiments.simulation import mock_rig

RIGS, TRIALS = 8, 2000
SOURCES = [hil.Direction(15 * n + 5, (25, 45, 62)[n % 3]) for n in range(24)]


def run(scratch: Path) -> Findings:
    base, errors_deg = mock_rig(scratch, (3, 3)), {}
    for coupling_db in (None, -15):
        rigs = {"gains": [], "chosen": []}
        for seed in range(RIGS):
            rough = {"random_phases": True, "gain_error_db": 2, "seed": seed}
            rig = base.with_settings(mock={"coupling_db": coupling_db, **rough})
            looks = []
            with hil.Testbed(rig) as testbed:
                for testbed.scene.source in SOURCES:
                    looks.append(hil.take_look(testbed, testbed.scene.source))
            rigs["gains"].append(rig.with_calibration(fit_table(rig.grid, looks)))
            rigs["chosen"].append(rig.with_calibration(hil.calibrate(rig, looks)))
        for name, own in rigs.items():
            found = monte_carlo(own, TRIALS)
            errors_deg[coupling_db, name] = rms(found.separation_deg)
            coupled = sum(rig.table().points[0].coupling is not None for rig in own)
            text = (
                f"coupling {coupling_db} dB, {name}: RMSE {rms(found.separation_deg):.3f}°, "
                f"{(found.flagged > 0).mean():.1%} flagged, {coupled} of {RIGS} tables with "
                "coupling"
            )
            yield text, None
    for key, most in (((-15, "chosen"), 1.3), ((None, "chosen"), 1.05)):
        ratio = errors_deg[key] / errors_deg[None, "gains"]
        yield (
            f"coupling {key[0]} dB: {ratio:.2f} times the uncoupled RMSE with gains",
            ratio <= most,
        )
