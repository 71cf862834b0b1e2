"""Where the paper's selection wins: the error against the walls' strength. Draws docs/walls.png."""

import dataclasses
from pathlib import Path

import numpy as np

import hil
from benchmarks.common import Findings
from benchmarks.rooms import source_in
from hil.experiments.parallel import map_jobs
from hil.experiments.simulation import mock_rig, trial
from hil.views.canvas import panels, save

ROOMS = 400
WALLS = (0.0, 0.02, 0.04, 0.08, 0.16, 0.32, 0.5)
METHODS = {"greedy": "the paper's greedy set", "expected": "Theorem 1's set", "robust": "robust"}
PICTURE = Path(__file__).resolve().parent.parent / "docs" / "walls.png"


def _median_errors_deg(rig: hil.Rig) -> list[float]:
    """In azimuth, and over the great circle. The range is given, so that only the walls count."""
    errors = []
    for seed in range(ROOMS):
        mock = rig.settings.mock.model_copy(update={"seed": seed})
        placed = dataclasses.replace(rig, settings=rig.settings.model_copy(update={"mock": mock}))
        testbed = hil.Testbed(placed)
        source = source_in(testbed.scene.room, seed)
        testbed.use(rig.settings.acquisition.model_copy(update={"range_m": source.range_m}))
        try:
            found = trial(testbed, source, [seed])
            errors.append((abs(found.azimuth_error_deg), found.error_deg))
        except hil.NoSignalError:  # the reference stands in a fade
            errors.append((180.0, 180.0))
    return np.median(errors, axis=0).tolist()


def run(scratch: Path) -> Findings:
    base = mock_rig(scratch).with_settings(mock={"snr_db": -5})
    rigs = [
        base.with_settings(
            mock={"room": {"walls": walls}}, acquisition={"main": {"method": method}}
        )
        for method in METHODS
        for walls in WALLS
    ]
    found = np.reshape(list(map_jobs(_median_errors_deg, rigs, None)), (len(METHODS), -1, 2))
    figure, both = panels(1, 2, 10.0, 3.8)
    for column, (axes, error) in enumerate(zip(both, ("azimuth", "great-circle"), strict=True)):
        for (method, label), medians in zip(METHODS.items(), found[:, :, column], strict=True):
            axes.semilogy(range(len(WALLS)), medians, "o-", label=label)
            yield f"{error}, {method}: " + ", ".join(f"{median:.3f}°" for median in medians), None
        axes.set_xticks(range(len(WALLS)), ["free space", *map(str, WALLS[1:])])
        axes.set_yticks([0.1, 0.2, 0.5, 1, 2], ["0.1", "0.2", "0.5", "1", "2"])
        axes.set(xlabel="amplitude that each wall reflects", ylabel=f"median {error} error (°)")
    both[0].legend(frameon=False)
    save(figure, PICTURE)
