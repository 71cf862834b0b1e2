"""The mock 7x7 with two receivers: 0 dB, 4096 samples, a fifth of them preliminary."""

from pathlib import Path

from benchmarks.common import FULL_SCAN, REAL_PARTS, Findings, monte_carlo, rms
from hil.experiments.simulation import mock_rig

TRIALS = 2000


def run(scratch: Path) -> Findings:
    budget = {"preliminary": {"samples": 819}, "main": {"samples": 3277}}
    rig = mock_rig(scratch).with_settings(mock={"snr_db": 0}, acquisition=budget)
    fixed = {"preliminary": "none", "main": {"method": "expected", "samples": 4096}}
    for name, has_target, changes in (
        ("two stages, ML", True, {}),
        ("two stages, MUSIC", True, {"acquisition": {"estimator": "music"}}),
        ("Zadoff-Chu pilot", False, {"pilot": {"kind": "zadoff_chu"}}),
        ("unknown waveform", False, {"pilot": {"kind": "unknown"}}),
        ("the paper's two stages", False, {"acquisition": {"preliminary": {"method": "expected"}}}),
        ("Theorem 1's fixed 13", False, {"acquisition": fixed}),
        ("scan of all 49", False, {"acquisition": FULL_SCAN}),
    ):
        found = monte_carlo([rig.with_settings(**changes)], TRIALS)
        bound_deg = rms(found.bound_deg[found.separation_deg <= 5])
        ratio = found.rmse_deg / bound_deg
        text = (
            f"{name:<23} {found.wrong} of {TRIALS} over 5° off ({found.wrong_unflagged} "
            "unflagged); "
            f"the rest RMSE {found.rmse_deg:.3f}°, √CRLB {bound_deg:.3f}°, ratio {ratio:.2f}"
        )
        yield text, (found.wrong == 0 and ratio <= 1.1) if has_target else None
    for layout in ("reference", "single"):
        rig = mock_rig(scratch, layout=layout).with_settings(mock={"snr_db": 0}, acquisition=budget)
        for parts, mock in (("ideal", {}), ("real", REAL_PARTS))[layout == "reference" :]:
            found = monte_carlo([rig.with_settings(mock=mock)], TRIALS // 2)
            text = (
                f"{layout}, {parts} parts: {found.wrong} of {TRIALS // 2} over 5° off, "
                f"{int((found.flagged > 0).sum())} flagged; RMSE {found.rmse_deg:.3f}°, √CRLB "
                f"{rms(found.bound_deg):.3f}°; the radius covers "
                f"{(found.separation_deg <= found.radius_deg).mean():.1%}"
            )
            yield text, found.wrong_unflagged == 0
