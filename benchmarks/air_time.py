"""How many fewer samples reach the RMSE of a scan of all 49 against the reference."""

from pathlib import Path

from benchmarks.common import FULL_SCAN, Errors, Findings, monte_carlo, rms
from hil.experiments.simulation import mock_rig

TRIALS = 4000


def run(scratch: Path) -> Findings:
    scan = monte_carlo(
        [mock_rig(scratch).with_settings(mock={"snr_db": 0}, acquisition=FULL_SCAN)], TRIALS
    )
    yield f"scan: 4096 samples, {_errors(scan)} over {TRIALS} trials", None
    for layout, objective, saving, has_target in (
        ("reference", "azimuth", 2.3, True),
        ("matrix", "azimuth", 6.0, True),
        ("reference", "direction", 1.5, False),
        ("reference", "direction", 1.7, False),
        ("matrix", "direction", 5.0, False),
        ("matrix", "direction", 6.0, False),
    ):
        samples = int(4096 / saving)
        acquisition = {
            "preliminary": {"samples": 384, "adaptive": True},
            "main": {
                "count": 13,
                "samples": samples - 384,
                "method": "optimal",
                "objective": objective,
                "dwell_lengths": "weighted",
            },
        }
        rig = mock_rig(scratch, layout=layout).with_settings(
            mock={"snr_db": 0}, acquisition=acquisition
        )
        found = monte_carlo([rig], TRIALS)
        text = (
            f"{layout}, {objective}: {samples} samples ({saving:g} times fewer), {_errors(found)}, "
            f"{found.wrong} over 5° off, {int((found.flagged > 0).sum())} flagged"
        )
        met = found.wrong == 0 and found.rmse_deg <= scan.rmse_deg
        yield text, met if has_target else None


def _errors(found: Errors) -> str:
    return (
        f"RMSE {found.rmse_deg:.4f}° in azimuth and {rms(found.separation_deg):.4f}° on the sphere"
    )
