"""Run the trials that are still missing, then write the CSV and the report."""

import hashlib
import json
import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path

from drivers.array.geometry import Direction
from drivers.positioners.protocol import Positioner
from drivers.positioners.route import short_route
from drivers.support.errors import InputError, NoSignalError
from drivers.support.files import write_atomically
from hil.bench.playback import Playback, open_recording
from hil.bench.testbed import Testbed
from hil.control.acquisition import Acquisition
from hil.experiments.campaign.plan import Campaign, Trial, Variant, load_campaign
from hil.experiments.campaign.report import write_report
from hil.experiments.campaign.results import Journal, Row, format_csv, row_for
from hil.experiments.cluster import map_on_cluster
from hil.experiments.parallel import map_jobs
from hil.experiments.simulation import trial as mock_trial
from hil.rig.rig import Rig, beside
from hil.selection.cache import digest

_BATCH = 50
_SAME_PLACE_DEG = 0.05
_FAR_DEG = 10.0
_LOG = logging.getLogger("hil")


@dataclass(frozen=True)
class Outcome:
    """`resumed` of the `trials` were already done."""

    csv: Path
    report: Path
    trials: int
    resumed: int


def run_campaign(
    path: str | Path,
    folder: str | Path | None = None,
    *,
    workers: int | None = 1,
    place_source: Callable[[Direction], None] | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    scheduler: str | None = None,
    redo: Sequence[Direction] = (),
    positioner: Positioner | None = None,
) -> Outcome:
    """Run or resume a campaign.

    On hardware, the rig's positioner moves the source, or else `place_source` does, and returns
    once it is there. A `positioner` passed in replaces the rig file's. Trials at the directions in
    `redo` are run again. `scheduler` is a Dask cluster for the mock.
    """
    campaign = load_campaign(Path(path))
    folder = Path(folder or campaign.path.with_name(f"{campaign.path.stem}-results"))
    backend, total = campaign.settings.backend, len(campaign.trials)
    if scheduler is not None and backend != "mock":
        raise InputError("only a campaign on the mock can run on a cluster")
    scenes = {trial.scene for trial in campaign.trials}
    again = {scene for source in redo for scene in _scenes_at(source, scenes)}
    contents = {name: _content(campaign, name) for name in scenes if isinstance(name, str)}
    rigs = {
        variant: campaign.rig_for(variant)
        for variant in dict.fromkeys(t.variant for t in campaign.trials)
    }
    if backend == "mock":
        for rig in rigs.values():
            with Testbed(rig) as testbed:
                testbed.prepare()  # refuses what cannot run, and fills the cache for the workers
    with Journal(folder, campaign.conditions) as journal:
        keys = [trial.key for trial in campaign.trials]
        missing = [
            trial
            for trial, key in zip(campaign.trials, keys, strict=True)
            if key not in journal.rows
            or trial.scene in again
            or journal.rows[key]["content"] not in (None, contents.get(str(trial.scene)))
        ]
        done = resumed = total - len(missing)
        progress(done, total)
        jobs = partial(_mock_jobs, campaign, rigs, missing, journal.has_fresh_noise)
        if backend == "hardware" and campaign.rig.settings.positioner:
            batches = _on_a_positioner(campaign, missing, positioner)
        elif backend == "hardware":
            batches = _by_hand(campaign, missing, place_source)
        elif scheduler is not None:
            batches = map_on_cluster(_on_mock, jobs(), scheduler)
        elif backend == "mock":
            batches = map_jobs(_on_mock, jobs(), workers)
        else:
            batches = _on_recordings(campaign, rigs, missing)
        try:
            for rows in batches:
                journal.add([row | {"content": contents.get(row["recording"])} for row in rows])
                done += len(rows)
                progress(done, total)
        finally:
            batches.close()
        rows = [journal.rows[key] for key in keys]
        outcome = Outcome(folder / "results.csv", folder / "report.html", total, resumed)
        write_atomically(outcome.csv, format_csv(campaign.settings.title, rows))
        write_report(outcome.report, campaign, rows, journal.has_fresh_noise)
    return outcome


def _scenes_at(source: Direction, scenes: set[Direction | str]) -> list[Direction | str]:
    found = [
        s for s in scenes if isinstance(s, Direction) and s.separation_deg(source) < _SAME_PLACE_DEG
    ]
    if not found:
        raise InputError(f"the campaign has no position at {source} to redo")
    return [*found]


def _content(campaign: Campaign, name: str) -> str:
    """What a recording holds, whatever its file is called."""
    recording, summed = open_recording(campaign.rig, beside(campaign.path, name)), hashlib.sha256()
    for dwell in recording.dwells:
        raw = dwell.stepped[0] if dwell.stepped else dwell.samples
        summed.update(raw.tobytes() + json.dumps(dwell.paths).encode())
    source = recording.source and recording.source.to_json()
    return "c" + digest([summed.hexdigest(), source, recording.carriers_hz])[:16]


def _warn_if_far(source: Direction, found: Acquisition, stated: Direction | str) -> bool:
    """Only a warning: the room may be to blame, and that is a result."""
    assert isinstance(stated, Direction)
    error_deg = found.bearing.error_deg(source)
    if is_far := error_deg > _FAR_DEG:
        _LOG.warning(
            "warning: the bearing, %s, is %.0f° from the stated position. If the source stood "
            "elsewhere, run again with --redo %g,%g.",
            *(found.bearing.direction, error_deg, stated.azimuth_deg, stated.polar_deg),
        )
    return is_far


def _shared(trial: Trial) -> Trial:
    """The trials of several pilots share one acquisition."""
    return replace(trial, pilot=None)


def _if_first(source: Direction | None, trial: Trial, campaign: Campaign) -> Direction | None:
    return source if trial.pilot is None or trial.pilot == campaign.trials[0].pilot else None


def _mock_jobs(
    campaign: Campaign, rigs: dict[Variant, Rig], trials: Sequence[Trial], fresh_noise: bool
) -> list[tuple[Rig, list[int], list[Trial]]]:
    """Methods share their noise, which sharpens their comparison. SNRs do not."""
    jobs = []
    for variant, rig in rigs.items():
        own = [trial for trial in trials if trial.variant == variant]
        seed = [campaign.settings.seed]
        if fresh_noise and "mock.snr_db" in json.loads(variant.swept or "{}"):
            seed.append(int(digest(rig.settings.mock.snr_db)[:8], 16))
        jobs += [(rig, seed, own[n : n + _BATCH]) for n in range(0, len(own), _BATCH)]
    return jobs


def _on_mock(job: tuple[Rig, list[int], list[Trial]]) -> list[Row]:
    rig, seed, trials = job
    testbed, rows = Testbed(rig), []
    for _, (trial, *others) in groupby(trials, _shared):
        assert isinstance(trial.scene, Direction)
        assert testbed.scene is not None
        testbed.scene.users = testbed.scene.placed_users()
        testbed.scene.source = trial.scene
        sources = testbed.scene.sources()
        try:
            acquisition = mock_trial(
                testbed, trial.scene, [*seed, int(digest(trial.place)[:8], 16), trial.repeat]
            )
        except NoSignalError:
            acquisition = None
        rows += [row_for(own, sources[own.pilot], acquisition) for own in (trial, *others)]
    return rows


def _by_hand(
    campaign: Campaign, trials: Sequence[Trial], place_source: Callable[[Direction], None] | None
) -> Generator[list[Row], None, None]:
    for source, at_source in _by_direction(trials).items():
        if place_source is None:
            raise InputError("a campaign on hardware needs place_source, to have the source moved")
        testbed = Testbed(campaign.rig)
        # Before opening, so that no transmitter is on while someone stands at the antenna.
        place_source(source)
        with testbed:
            if testbed.scene is not None:
                testbed.scene.source = source
            yield from _measured(campaign, testbed, source, at_source)


def _on_a_positioner(
    campaign: Campaign, trials: Sequence[Trial], positioner: Positioner | None
) -> Generator[list[Row], None, None]:
    """Each row has the direction that was read back."""
    if not (stops := list(_by_direction(trials).items())):
        return
    with Testbed(campaign.rig, positioner=positioner) as testbed:
        drive = testbed.turning.drive
        targets = [drive.readings_for(wanted) for wanted, _ in stops]
        for number in short_route(targets):
            wanted, at_source = stops[number]
            readings, source = testbed.turning.go_to(targets[number])
            for rows in _measured(
                campaign, testbed, replace(source, range_m=wanted.range_m), at_source
            ):
                drive.require_still(readings)
                yield rows


def _by_direction(trials: Sequence[Trial]) -> dict[Direction, list[Trial]]:
    grouped = groupby(trials, lambda trial: trial.scene)
    return {scene: list(own) for scene, own in grouped if isinstance(scene, Direction)}


def _measured(
    campaign: Campaign, testbed: Testbed, source: Direction, trials: Sequence[Trial]
) -> Iterator[list[Row]]:
    """A missing pilot stops the campaign, since on a bench it is a fault to mend, not a result."""
    warned = False
    for variant, repeats in groupby(trials, lambda trial: trial.variant):
        testbed.use(variant.applied_to(campaign.rig).settings.acquisition)
        for trial, users in groupby(repeats, _shared):
            found = testbed.acquire()
            if not warned and found.pilot == campaign.trials[0].pilot:
                warned = _warn_if_far(source, found, trial.scene)
            yield [row_for(own, _if_first(source, own, campaign), found) for own in users]


def _on_recordings(
    campaign: Campaign, rigs: dict[Variant, Rig], trials: Sequence[Trial]
) -> Generator[list[Row], None, None]:
    for name, in_file in groupby(trials, lambda trial: str(trial.scene)):
        recording = open_recording(campaign.rig, beside(campaign.path, name))
        for variant, repeats in groupby(in_file, lambda trial: trial.variant):
            playback = Playback(rigs[variant], recording)
            wanted = {repeat: list(users) for repeat, users in groupby(repeats, lambda t: t.repeat)}
            if playback.is_staged:
                raise InputError(
                    f"{recording.path}: holds only the elements that one selection chose, so no "
                    "other can be tried on it. Record with `hil run --full-scan`."
                )
            # Each repeat reads on from the last, so those already done are played through.
            for repeat in range(max(wanted) + 1):
                try:
                    acquisition = playback.acquire()
                except NoSignalError:
                    acquisition = None
                if repeat in wanted:
                    yield [
                        row_for(own, _if_first(recording.source, own, campaign), acquisition)
                        for own in wanted[repeat]
                    ]
