"""Positions from four arrays: on the mock, and on real recordings. PICTURES keeps the plot."""

import csv
import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

import hil
from benchmarks.common import ROOT, Findings
from hil.experiments.parallel import map_jobs
from hil.experiments.simulation import trial
from hil.site.position import positions_from
from hil.views.canvas import save
from hil.views.plan import plan_figure

POSITIONS = 1000
MEASURED = ROOT.parent / "shared/measured"


def run(scratch: Path) -> Findings:
    hil.init_rig(scratch / "site", radio="mock", size=(4, 4), site=True)
    site = hil.load_site(scratch / "site/site.yaml")
    medians = []
    for wrong_deg in (0, 40):
        jobs = [(site, range(first, POSITIONS, 2), wrong_deg) for first in range(2)]
        errors, radii, named, flagged = np.concatenate(list(map_jobs(mock_trials, jobs, None))).T
        covered = np.mean(errors <= radii)
        medians.append(np.median(errors))
        text = (
            f"mock, one station {wrong_deg}° wrong, {POSITIONS} positions: median "
            f"{1e3 * medians[-1]:.2f} mm, the radius covers {covered:.1%}, "
            f"{np.isinf(errors).sum()} refused, {flagged.sum():.0f} flagged, that station named in "
            f"{named.sum():.0f}"
        )
        yield text, bool(0.9 <= covered <= 0.99 and medians[-1] < 1.5 * medians[0])
    if MEASURED.exists():
        yield from _measured(Path(os.environ.get("PICTURES") or scratch))


def mock_trials(job: tuple[hil.Site, range, float]) -> list[tuple[float, float, bool, bool]]:
    """The first station's bearing is turned, as a strong reflection would turn it."""
    site, numbers, wrong_deg = job
    testbeds, rows = [hil.Testbed(station.rig) for station in site.stations], []
    for number in numbers:
        place_m, heard = np.random.default_rng([9, number]).uniform([0, 0, 0], [5, 4, 1.5]), {}
        for index, (station, testbed) in enumerate(zip(site.stations, testbeds, strict=True)):
            source = station.direction_of(place_m)
            if index == 0 and wrong_deg:
                polar_deg = source.polar_deg + (
                    wrong_deg if source.polar_deg < wrong_deg else -wrong_deg
                )
                source = replace(source, polar_deg=polar_deg)
            heard[station] = trial(testbed, source, [number, index])
        (found,) = positions_from(site, heard, {})
        error_m = math.dist(found.position_m, place_m) if found.position_m else math.inf
        rows.append(
            (
                error_m,
                found.radius95_m or 0,
                found.stations[0].status == "disagrees",
                bool(found.flags),
            )
        )
    return rows


def _measured(pictures: Path) -> Findings:
    with (MEASURED / "tags.csv").open() as file:
        truths = np.array([[float(row[f"{a}_m"]) for a in "xyz"] for row in csv.DictReader(file)])
    site = hil.load_site(MEASURED / "site.yaml")
    for height_m, limit_m in ((None, 0.4), (1.0, 0.22)):
        own = replace(site, settings=site.settings.model_copy(update={"height_m": height_m}))
        found = list(hil.locate(own, replay=True))
        errors = np.array(
            [
                math.dist(p.position_m, t) if p.position_m else math.inf
                for p, t in zip(found, truths, strict=True)
            ]
        )
        radii = np.array([p.radius95_m or 0 for p in found])
        text = (
            f"real arrays, height_m {height_m}: median {np.median(errors):.2f} m, worst "
            f"{errors.max():.2f} m, median radius {np.median(radii):.2f} m, which covers "
            f"{(errors <= radii).sum()} of {len(found)}; {sum(bool(p.flags) for p in found)} "
            "flagged"
        )
        yield text, bool(np.median(errors) <= limit_m and (errors <= radii).sum() >= 8)
        if height_m is None:
            figure = plan_figure(own, found)
            figure.axes[0].plot(*truths.T[:2], "x", color="#D55E00", label="surveyed")
            figure.axes[0].legend(handles=figure.axes[0].lines[-1:], loc="lower right")
            save(figure, pictures / "position.png")
