"""How many fewer samples reach the RMSE of a scan of all 49 against the reference."""

from pathlib import Path

from benchmarks.common import FULL_SCAN, Findings, monte_carlo
from hil.experiments.simulation import mock_rig

TRIALS = 8000


def run(scratch: Path) -> Findings:
    scan = monte_carlo(
        [mock_rig(scratch).with_settings(mock={"snr_db": 0}, acquisition=FULL_SCAN)], TRIALS
    )
    yield f"scan: 4096 samples, RMSE {scan.rmse_deg:.4f}° over {TRIALS} trials", None
    for layout, saving in (
        ("reference", 2.3),
        ("reference", 2.5),
        ("matrix", 6.0),
        ("matrix", 8.0),
    ):
        samples = int(4096 / saving)
        acquisition = {
            "preliminary": {"samples": 384, "adaptive": True},
            "main": {
                "count": 13,
                "samples": samples - 384,
                "method": "optimal",
                "dwell_lengths": "weighted",
            },
        }
        rig = mock_rig(scratch, layout=layout).with_settings(
            mock={"snr_db": 0}, acquisition=acquisition
        )
        found = monte_carlo([rig], TRIALS)
        text = (
            f"{layout}: {samples} samples ({saving:g} times fewer), RMSE {found.rmse_deg:.4f}°, "
            f"{found.wrong} over 5° off, {int((found.flagged > 0).sum())} flagged"
        )
        met = found.wrong == 0 and found.rmse_deg <= scan.rmse_deg
        yield text, met if saving in (2.3, 6.0) else None
