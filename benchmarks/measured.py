"""Recordings of real 4x4 arrays by Yi Jin (SJTU), from ../shared/measured."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import hil
from benchmarks.common import Findings
from drivers.array.geometry import MOUNTINGS
from drivers.recording.reader import Recording
from hil.bench.calibrating.looks import look_of
from hil.bench.playback import Playback, open_recording

SHARED = Path(__file__).resolve().parents[2] / "shared"


def run(scratch: Path) -> Findings:
    files = sorted(SHARED.glob("measured/*.sigmf-meta"))
    if not files:
        yield "skipped: ../shared/measured is not here", None
        return
    rig = hil.load_rig(SHARED / "rigs" / "measured-4x4.yaml")
    recordings = [open_recording(rig, file) for file in files]
    near = np.array([recording.source.polar_deg <= 45 for recording in recordings])

    def summary(name: str, found: list[hil.Acquisition]) -> tuple[str, float, float]:
        errors = np.array([one.error_deg for one in found])
        clear = np.array([not one.bearing.flags for one in found])
        radii = np.array([one.bearing.radius95_deg for one in found])
        overall, central = float(np.median(errors)), float(np.median(errors[near]))
        text = (
            f"{name:<22} median {overall:.1f}°, 90th percentile {np.percentile(errors, 90):.1f}°, "
            "within 45° of "
            f"boresight {central:.1f}°; {clear.sum()} unflagged, at most "
            f"{errors[clear].max(initial=0):.1f}° off; "
            f"the radius (median {np.median(radii):.1f}°) covers {np.mean(errors <= radii):.0%}"
        )
        return text, overall, central

    for estimator in ("ml", "music"):
        playbacks = [
            Playback(rig.with_settings(acquisition={"estimator": estimator}), r) for r in recordings
        ]
        text, overall, central = summary(f"5 then 8, {estimator}", [p.acquire() for p in playbacks])
        yield text, (overall <= 10 and central <= 6) if estimator == "ml" else None
        yield summary(f"all 16, {estimator}", [p.everything() for p in playbacks])[0], None
    hopped = [hil.estimate_recording(rig, file.parent / "hopped" / file.name) for file in files]
    text, overall, _ = summary("37 carriers", hopped)
    radii = np.array([one.bearing.radius95_deg for one in hopped])
    covered = np.mean([one.error_deg for one in hopped] <= radii)
    yield text, bool(overall <= 11.1 and covered >= 0.85 and np.median(radii) <= 4 * overall)
    raw_rig = hil.load_rig(SHARED / "rigs" / "measured-raw.yaml")
    raw = [hil.estimate_recording(raw_rig, file.parent / "raw" / file.name) for file in files]
    text, overall, _ = summary("one receiver, raw", raw)
    yield text, overall <= 11
    medians = [
        summary("", [Playback(rig, _relabelled(r, m)).acquire() for r in recordings])[1]
        for m in MOUNTINGS.values()
    ]
    yield (
        f"5 then 8, ml, axes labelled all 8 ways: medians from {min(medians):.1f}° to "
        f"{max(medians):.1f}°",
        None,
    )
    before, after, random = [], [], np.random.default_rng(0)
    for start in range(0, len(recordings), 10):
        phases = np.exp(2j * np.pi * random.random((16, 1)))
        board = [_multiplied(recording, phases) for recording in recordings[start : start + 10]]
        looks = [look_of(rig, recording) for recording in board]
        for index, recording in enumerate(board):
            table = hil.calibrate(rig, looks[:index] + looks[index + 1 :])
            before.append(Playback(rig, recording).everything())
            after.append(Playback(rig.with_calibration(table), recording).everything())
    yield summary("random phases added", before)[0], None
    text, overall, _ = summary("then calibrated", after)
    yield text, overall <= 8


def _multiplied(recording: Recording, gains: np.ndarray) -> Recording:
    return replace(
        recording, dwells=tuple(replace(d, samples=d.samples * gains) for d in recording.dwells)
    )


def _relabelled(recording: Recording, turn: tuple[tuple[int, int], ...]) -> Recording:
    """The same air with the axes turned or mirrored, so that selection picks other antennas."""
    (dwell,) = recording.dwells
    elements = (
        np.rint((np.array(dwell.elements) + 0.5) @ np.transpose(turn) - 0.5).astype(int).tolist()
    )
    paths = tuple(
        path._replace(element=tuple(e)) for path, e in zip(dwell.paths, elements, strict=True)
    )
    source = hil.Direction.from_cosines(*(np.array(turn) @ recording.source.unit_vector[:2]))
    return replace(recording, dwells=(replace(dwell, paths=paths),), source=source)
