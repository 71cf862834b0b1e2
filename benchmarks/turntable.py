"""The manual's two commands, on a ring solved by nec2c. PICTURES keeps the plot."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import hil
from benchmarks.antennas import SOLVER
from benchmarks.common import Findings
from hil.experiments.campaign.figures import error_against_direction
from hil.experiments.campaign.plan import load_campaign
from hil.experiments.campaign.results import Journal
from hil.experiments.campaign.summary import summarise
from hil.views.canvas import save


def run(scratch: Path) -> Findings:
    if not SOLVER.exists() or not shutil.which("nec2c"):
        yield "skipped: this needs ../shared/cases/antennas.py and nec2c", None
        return
    folder = scratch / "turntable"
    rig = hil.init_rig(folder, radio="mock", circle=8, polar_deg=90, positioner="mock")[0]
    subprocess.run(
        [sys.executable, "-B", SOLVER, "ring", folder / "ring.npz"], check=True, timeout=600
    )
    text = rig.read_text().replace("\nmock:\n", "\nmock:\n  patterns: ring.npz\n")
    rig.write_text(re.sub(r"radius_mm: [\d.]+", "radius_mm: 75", text))
    for command in ("calibrate rig.yaml --sweep 30", "campaign campaign.yaml"):
        words = [sys.executable, "-m", "hil", *command.split()]
        subprocess.run(words, cwd=folder, check=True, timeout=600, capture_output=True)
    with (folder / "campaign-results/results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    errors, radii = np.array(
        [[float(row[k]) for row in rows] for k in ("error_deg", "radius95_deg")]
    )
    text = (
        f"ring, calibrated from 30 directions, {len(rows)} bearings at 30 others: median "
        f"{np.median(errors):.3f}°, worst {errors.max():.2f}°, the radius covers "
        f"{np.mean(errors <= radii):.0%}, {sum(bool(row['flags']) for row in rows)} flagged"
    )
    yield text, bool(np.median(errors) <= 0.15)
    with Journal(
        folder / "campaign-results", load_campaign(folder / "campaign.yaml").conditions
    ) as done:
        figure = error_against_direction(summarise(list(done.rows.values())))
    save(figure, Path(os.environ.get("PICTURES") or scratch) / "turntable.png")
