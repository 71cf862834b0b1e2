"""Several users on the mock, and several sources in synthetic samples and in a real covariance."""

import time
from itertools import combinations
from pathlib import Path

import numpy as np

import hil
from benchmarks.common import FULL_SCAN, ROOT, Findings, rms
from drivers.dwell import DwellPlan
from hil.experiments.parallel import map_jobs
from hil.experiments.simulation import mock_rig, trial
from hil.selection.bound import azimuth_weighting, cost, crlb_rad2
from hil.selection.planner import User, planner_for

TRIALS, SOURCE_TRIALS, CHOICES = 300, 200, 200
OFFSETS_HZ = (150e3, -300e3, 450e3, 750e3, -600e3, -900e3, 1050e3, -120e3)
POSITIONS_M = np.array([(x, y) for x in range(4) for y in range(4)]) * 0.0624
HALF_BEAMWIDTH = 0.886 / 4  # in direction cosines: half of 0.886 λ / D, with D = 2 λ
SKY = ROOT.parent / "shared/sky/lofar.npz"


def run(scratch: Path) -> Findings:
    base = mock_rig(scratch).with_settings(mock={"snr_db": 0, "level_dbfs": -36})
    for count, loud_db in ((2, 0), (3, 0), (4, 0), (4, 20)):
        ratios, missed, _ = _served(_with_users(base, count), loud_db)
        text = (
            f"{count} users, one {loud_db} dB up: RMSE over bound {np.round(ratios, 2).tolist()}, "
            f"{missed} of {count * TRIALS} absent, flagged or over 5° off"
        )
        yield text, max(ratios) <= 1.15
    yield _air_time(_with_users(base, 4))
    yield _cost(base)
    yield from _choice(scratch)
    yield from _sources()


def _with_users(rig: hil.Rig, count: int) -> hil.Rig:
    pilots = [{"name": f"u{n}", "kind": "tone", "offset_hz": OFFSETS_HZ[n]} for n in range(count)]
    return rig.with_settings(pilot=None, pilots=pilots)


def _served(rig: hil.Rig, loud_db: float) -> tuple[list[float], int, float]:
    jobs = [(rig, loud_db, range(first, TRIALS, 2)) for first in range(2)]
    errors, bounds = np.concatenate(list(map_jobs(_batch, jobs, None))).T
    ratios = [
        rms(e[np.isfinite(e)]) / rms(b[np.isfinite(e)]) for e, b in zip(errors, bounds, strict=True)
    ]
    return ratios, int(np.isnan(errors).sum()), rms(bounds[np.isfinite(bounds)])


def _batch(job: tuple[hil.Rig, float, range]) -> list[list[tuple[float, float]]]:
    rig, loud_db, numbers = job
    testbed, rows = hil.Testbed(rig), []
    first, *_ = users = list(testbed.scene.users.values())
    first.level_db = loud_db
    for number in numbers:
        random = np.random.default_rng(number)
        for user in users:
            user.source = hil.Direction(random.uniform(0, 360), random.uniform(30, 65))
        found = trial(testbed, first.source, [number])
        plan, row = [dwell.plan for dwell in found.dwells], []
        for user, own in zip(users, found.users.values(), strict=True):
            angles = (user.source.azimuth_deg, user.source.polar_deg)
            bound_deg = np.degrees(crlb_rad2(rig.grid, plan, 2.4e9, *angles, user.level_db) ** 0.5)
            is_good = own and not own.bearing.flags and own.error_deg < 5
            row.append((own.azimuth_error_deg if is_good else np.nan, bound_deg))
        rows.append(row)
    return rows


def _cost(rig: hil.Rig) -> tuple[str, bool]:
    """The mock's own work is part of it, and grows with the users too."""
    rounds = []
    with hil.Testbed(_with_users(rig, 1)) as one, hil.Testbed(_with_users(rig, 8)) as eight:
        for testbed in (one, eight) * 41:
            started = time.process_time()
            testbed.acquire()
            rounds.append(time.process_time() - started)
    alone_s, together_s = np.median(np.reshape(rounds, (-1, 2)), axis=0)
    text = f"8 users cost {together_s / alone_s:.1f} times one, which takes {1e3 * alone_s:.1f} ms"
    return text, bool(together_s <= 8 * alone_s)


def _air_time(rig: hil.Rig) -> tuple[str, None]:
    """A bound falls as one over the samples, so its ratios are those of air time."""
    settings, random = rig.settings.acquisition, np.random.default_rng(0)
    planner = planner_for(rig.grid, rig.wiring, 2.4e9, settings)
    first = [DwellPlan(group, 512) for group in planner.preliminary]
    whole = rig.with_settings(acquisition=FULL_SCAN).settings.acquisition
    scan = planner_for(rig.grid, rig.wiring, 2.4e9, whole).design_for(0).plan(10_240)
    totals = np.zeros(3)
    for azimuths in random.uniform(0, 360, (CHOICES, 4)).tolist():
        shared = planner.design_for_all([User(azimuth) for azimuth in azimuths]).plan(8192)
        for azimuth in azimuths:
            plans = (first + shared, first + planner.design_for(azimuth).plan(8192), scan)
            totals += [crlb_rad2(rig.grid, plan, 2.4e9, azimuth) for plan in plans]
    text = (
        f"4 users, air time for the same bound: in turn {4 * totals[1] / totals[0]:.2f} times the "
        f"shared set's, a full scan {totals[2] / totals[0]:.2f} times"
    )
    return text, None


def _choice(scratch: Path) -> Findings:
    random = np.random.default_rng(0)
    for sharing, combine in (("sum", np.sum), ("worst", np.max)):
        gaps = []
        for count in (5, 7):
            main = {"count": count, "sharing": sharing}
            rig = mock_rig(scratch, (5, 5)).with_settings(acquisition={"main": main})
            planner = planner_for(rig.grid, rig.wiring, 2.4e9, rig.settings.acquisition)
            every = planner.model.moments[np.array(list(combinations(range(1, 25), count - 1)))]
            every = np.unique(every.sum(axis=1), axis=0) / (2 * (count - 1))
            for number in range(CHOICES):
                users = [
                    User(random.uniform(0, 360), 60, random.uniform(-5, 5))
                    for _ in range(2 + number % 3)
                ]
                design = planner.design_for_all(users)
                own = [
                    planner.cost_of(design, u.azimuth_deg) / 10 ** (u.snr_db / 10) for u in users
                ]
                best = [
                    cost(every, azimuth_weighting(u.azimuth_deg)) / 10 ** (u.snr_db / 10)
                    for u in users
                ]
                gaps.append(combine(own) / combine(best, axis=0).min() - 1)
        text = (
            f"{sharing}, 5x5: over brute force by {np.mean(gaps):.2%} on average, {max(gaps):.1%} "
            "at most"
        )
        yield text, bool(max(gaps) <= 0.03)
        rig, seconds = (
            mock_rig(scratch).with_settings(acquisition={"main": {"sharing": sharing}}),
            [],
        )
        planner = planner_for(rig.grid, rig.wiring, 2.4e9, rig.settings.acquisition)
        for azimuths in random.uniform(0, 360, (CHOICES, 4)).tolist():
            started = time.perf_counter()
            planner.design_for_all([User(azimuth) for azimuth in azimuths]).plan(8192)
            seconds.append(time.perf_counter() - started)
        median_ms, most_ms = 1e3 * np.percentile(seconds, [50, 95])
        text = (
            f"{sharing}, 4 users on 7x7: chosen in {median_ms:.2f} ms, 95th percentile "
            f"{most_ms:.2f}"
        )
        yield text, bool(most_ms < 2)


def _samples(points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """256 samples on a 4x4, with each source at 10 dB."""
    waves, noise = (random.standard_normal((n, 512)).view(complex) for n in (len(points), 16))
    return (
        np.exp(2j * np.pi * 2.4e9 / 299_792_458 * POSITIONS_M @ points.T) @ waves * 10**0.5 + noise
    )


def _sources() -> Findings:
    random = np.random.default_rng(0)
    for method in ("ml", "music"):
        resolved = 0
        for turn in random.uniform(0, np.pi, SOURCE_TRIALS):
            half = HALF_BEAMWIDTH / 2 * np.array([np.cos(turn), np.sin(turn)])
            points = random.uniform(-0.5, 0.5, 2) + np.array([half, -half])
            found = hil.estimate_directions(
                _samples(points, random), POSITIONS_M, 2.4e9, 2, method=method
            )
            apart = np.linalg.norm([[b.direction.unit_vector[:2]] for b in found] - points, axis=2)
            resolved += apart.min(axis=0).max() < HALF_BEAMWIDTH / 4
        yield (
            f"{method}: {resolved} of {SOURCE_TRIALS} resolved at half a beamwidth",
            bool(resolved >= 0.95 * SOURCE_TRIALS),
        )
    for count in range(4):
        right = covered = 0
        for turn in random.uniform(0, 2 * np.pi, SOURCE_TRIALS):
            places = random.uniform(0.4, 0.85, count) * np.exp(1j * (turn + 2 * np.arange(count)))
            points = places.view(float).reshape(-1, 2)
            found = hil.estimate_directions(_samples(points, random), POSITIONS_M, 2.4e9)
            right += len(found) == count
            covered += sum(
                any(b.error_deg(hil.Direction.from_cosines(*p)) < b.radius95_deg for b in found)
                for p in points
            )
        text = (
            f"{count} sources: counted in {right} of {SOURCE_TRIALS}; radii cover {covered} of "
            f"{count * SOURCE_TRIALS}"
        )
        yield text, right >= 0.95 * SOURCE_TRIALS
    if SKY.exists():
        sky = np.load(SKY)
        for count, method in ((3, "ml"), (3, "music"), (None, "ml")):
            found = hil.estimate_directions(
                None,
                sky["positions_m"],
                sky["carrier_hz"],
                count,
                covariance=sky["covariance"],
                snapshots=sky["snapshots"],
                method=method,
            )
            errors = [
                min(b.error_deg(hil.Direction(*true)) for b in found[:3])
                for true in sky["truth_deg"]
            ]
            text = (
                f"LOFAR, {method}, count {count}: {len(found)} found, "
                f"{np.round(errors, 2).tolist()}° off, radii "
                f"{[round(b.radius95_deg, 2) for b in found[:3]]}°, {found[0].flags}"
            )
            yield text, max(errors) <= 1.5
