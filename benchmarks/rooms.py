"""Simulated rooms on the mock: 7x7 at λ/2, a fixed reference, 10 dB, the range not given."""

import dataclasses
from pathlib import Path

import numpy as np

import hil
from benchmarks.common import Findings
from drivers.mock.room import Room
from drivers.support.numpy_types import Floats
from hil.experiments.parallel import map_jobs
from hil.experiments.simulation import mock_rig, trial

ROOMS = 1000
HOPS = {"span_hz": 78e6, "count": 8}
# The acquisition, and in lively rooms its median, 90th percentile and share over 10°.
WAYS = {
    "greedy": ({}, (1.9, 4.2, 0.025)),
    "robust": ({"main": {"method": "robust"}}, (1.5, 3.4, 0.015)),
    "robust, 8 hops": ({"main": {"method": "robust"}, "hops": HOPS}, (0.8, 2.2, 0.005)),
    "full scan": ({"preliminary": "none", "main": {"method": "all", "samples": 10_240}}, None),
}


def source_in(room: Room, seed: int) -> hil.Direction:
    """2.5 to 7 m away and 15° to 60° from boresight, drawn until it is inside."""
    random = np.random.default_rng([4, seed])
    while True:
        source = hil.Direction(*random.uniform((0, 15, 2.5), (360, 60, 7)))
        if source.range_m < room.reach_m(source) - 0.2:
            return source


def _batch(job: tuple[hil.Rig, range]) -> list[tuple[float, float, bool]]:
    rig, seeds = job
    rows = []
    for seed in seeds:
        mock = rig.settings.mock.model_copy(update={"seed": seed})
        testbed = hil.Testbed(
            dataclasses.replace(rig, settings=rig.settings.model_copy(update={"mock": mock}))
        )
        found = trial(testbed, source_in(testbed.scene.room, seed), [seed])
        rows.append((found.error_deg, found.bearing.radius95_deg, bool(found.bearing.flags)))
    return rows


def in_rooms(rig: hil.Rig, rooms: int) -> Floats:
    """Rows of errors, radii and flags."""
    jobs = [(rig, range(start, min(rooms, start + 50))) for start in range(0, rooms, 50)]
    return np.concatenate(list(map_jobs(_batch, jobs, None))).T


def run(scratch: Path) -> Findings:
    base = mock_rig(scratch)
    for kind in ("lively", "mild"):
        for name, (acquisition, targets) in WAYS.items():
            rig = base.with_settings(mock={"room": kind}, acquisition=acquisition)
            errors, radii, flagged = in_rooms(rig, ROOMS)
            found = (np.median(errors), np.percentile(errors, 90), np.mean(errors > 10))
            text = (
                f"{kind}, {name}: median {found[0]:.2f}°, 90th percentile {found[1]:.2f}°, "
                f"{found[2]:.1%} over 10°"
            )
            yield (
                text,
                bool(np.all(np.less_equal(found, targets)))
                if targets and kind == "lively"
                else None,
            )
            covered, ratio = np.mean(errors <= radii), np.median(radii) / found[0]
            confident = np.mean((errors > 5) & (flagged == 0))
            text = (
                f"  the radius covers {covered:.1%} at {ratio:.1f} times the median error; "
                f"{flagged.mean():.1%} flagged, {confident:.1%} unflagged and over 5° off"
            )
            calm = kind == "lively" or flagged.mean() < 0.1
            yield text, bool(covered >= 0.92 and ratio <= 4 and confident < 0.01 and calm)
