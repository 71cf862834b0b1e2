"""`hil run` and `hil estimate`."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Annotated

import typer

from drivers.support.errors import InputError, NoSignalError
from hil.cli import options
from hil.cli.output import announce, describe_bearing, emit, emit_each, note, wait_for_operator

if TYPE_CHECKING:
    from drivers.array.geometry import Direction
    from hil.bench.testbed import Testbed
    from hil.control.acquisition import Acquisition
    from hil.rig.rig import Rig


def run(
    rig_file: options.RigFile,
    recordings: Annotated[
        list[Path] | None,
        typer.Argument(metavar="REC", help="Recordings for --replay.", show_default=False),
    ] = None,
    count: Annotated[
        int, typer.Option(min=1, help="How many acquisitions; with --replay, of each recording.")
    ] = 1,
    replay: Annotated[
        bool, typer.Option("--replay", help="Take the samples from the recordings that follow.")
    ] = False,
    record: options.Record = None,
    full_scan: Annotated[
        bool,
        typer.Option(
            "--full-scan", help="Sample every element, so that any selection can be replayed."
        ),
    ] = False,
    source: Annotated[
        str | None,
        typer.Option(
            metavar=options.DIRECTION,
            help="Where the source is known to be. On the mock, this puts it there.",
        ),
    ] = None,
    calibration: options.Calibration = None,
    method: options.Estimator = None,
    range_m: options.Range = None,
    refresh_source: options.RefreshSource = None,
    plot: options.Plot = None,
    trace: options.Trace = None,
    as_json: options.Json = False,
) -> None:
    """Measure the source's direction: roughly on a few antennas, then on the best for it."""
    if replay != bool(recordings):
        raise InputError("recordings and --replay go together: hil run RIG --replay REC...")
    if replay and (record or full_scan or source or refresh_source):
        raise InputError(
            "--record, --full-scan, --source and --refresh-source need a live rig, not --replay"
        )
    rig = options.rig_with(rig_file, calibration, method, range_m)
    if recordings:
        from drivers.recording.folders import recordings_in

        replayed = partial(_replayed, rig, count)
        _plot(rig, _report_recordings(recordings_in(recordings), replayed, as_json), plot)
        return
    from drivers.capture.refusal import RefusedError

    known = None if source is None else options.parse_direction(source)
    with live_testbed(rig, refresh_source, record) as testbed:
        if known is not None and testbed.scene is not None:
            testbed.scene.source, known = known, None
        for _ in range(count):
            try:
                acquisition = testbed.scan() if full_scan else testbed.acquire()
            except RefusedError as error:
                if record is not None:
                    note(f"The refused samples are recorded as {testbed.record(error, record)}")
                raise
            if known is not None:
                acquisition = acquisition.with_each(partial(_placed, known, rig))
            if record is None:
                emit_each(acquisition, as_json)
            else:
                file = str(testbed.record(acquisition, record))
                emit_each(
                    acquisition,
                    as_json,
                    after=f"\n  recorded as {file}",
                    recording=file,
                    time=acquisition.time,
                )
    _plot(rig, acquisition, plot)


def _plot(rig: "Rig", acquisition: "Acquisition | None", path: Path | None) -> None:
    if path is not None and acquisition is not None:
        from hil.views.acquisition import acquisition_figure
        from hil.views.canvas import save

        save(acquisition_figure(rig, acquisition), path)


def _placed(source: "Direction", rig: "Rig", acquisition: "Acquisition") -> "Acquisition":
    """A direction given on the command line is the first pilot's."""
    is_first = acquisition.pilot is None or acquisition.pilot == rig.settings.pilots[0].name
    return replace(acquisition, source=source) if is_first else acquisition


def estimate(
    rig_file: options.RigFile,
    recordings: Annotated[
        list[Path],
        typer.Argument(
            metavar="REC", help="SigMF recordings, .iqf frames, or folders.", show_default=False
        ),
    ],
    sources: Annotated[
        str | None,
        typer.Option(metavar="N|auto", help="Find several unknown waveforms on one channel."),
    ] = None,
    method: options.Estimator = None,
    calibration: options.Calibration = None,
    range_m: options.Range = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Give one direction from everything in each recording."""
    from drivers.recording.folders import recordings_in
    from hil.bench.playback import estimate_recording

    rig = options.rig_with(rig_file, calibration, method, range_m)
    if sources is not None and plot is not None:
        raise InputError("--plot draws one source, so not with --sources")
    if sources is not None:
        return _report_sources(rig, recordings_in(recordings), sources, as_json)
    paths = recordings_in(recordings)
    last = _report_recordings(paths, lambda path: [estimate_recording(rig, path)], as_json)
    return _plot(rig, last, plot)


def _report_sources(rig: "Rig", paths: list[Path], wanted: str, as_json: bool) -> None:
    from hil.bench.several_sources import sources_in

    if not re.fullmatch(r"auto|[1-9]\d{0,3}", wanted):
        raise InputError(f"--sources must be a number from 1 up, or auto, not {wanted!r}")
    for path in paths:
        found = sources_in(rig, path, None if wanted == "auto" else int(wanted))
        for rank, bearing in enumerate(found, start=1):
            facts = {
                **bearing.to_json(),
                "rank": rank,
                "sources": len(found),
                "recording": str(path),
            }
            emit(
                facts, as_json, f"{path.name}: {rank} of {len(found)}: {describe_bearing(bearing)}"
            )


@contextmanager
def live_testbed(
    rig: "Rig", refresh_source: str | None, record: Path | None
) -> Iterator["Testbed"]:
    from drivers.support.files import make_folder
    from hil.bench.testbed import Testbed

    beacon = None if refresh_source is None else options.parse_direction(refresh_source)
    testbed = Testbed(rig)
    announce(rig)
    if record is not None:
        make_folder(record)
    with testbed:
        if beacon is not None and testbed.scene is not None:
            target, testbed.scene.source = testbed.scene.source, beacon
            testbed.refresh(beacon)
            testbed.scene.source = target
        elif beacon is not None:
            testbed.refresh(beacon)
            wait_for_operator(
                "The receivers are aligned. Move the source to where it is to be measured"
            )
        yield testbed


def _replayed(rig: "Rig", count: int, path: Path) -> Iterator["Acquisition"]:
    from hil.bench.playback import Playback, open_recording

    playback = Playback(rig, open_recording(rig, path))
    if playback.is_staged and count > 1:
        raise InputError(f"{path}: holds one acquisition, so --count cannot be {count}")
    for _ in range(count):
        yield playback.acquire()


def _report_recordings(
    paths: list[Path], results_of: Callable[[Path], Iterable["Acquisition"]], as_json: bool
) -> "Acquisition | None":
    """Returns the last. One with nothing measurable does not cost the others their bearings."""
    errors_deg, refusals, acquisition = [], [], None
    for path in paths:
        try:
            for acquisition in results_of(path):
                emit_each(
                    acquisition,
                    as_json,
                    f"{path.name}: ",
                    recording=str(path),
                    time=acquisition.time,
                )
                if acquisition.error_deg is not None:
                    errors_deg.append(acquisition.error_deg)
        except NoSignalError as error:
            refusals.append(str(error))
    if len(errors_deg) > 1 and not as_json:
        print(f"median error over {len(errors_deg)} known directions: {median(errors_deg):.2f}°")
    if refusals:
        raise NoSignalError("\n".join(refusals))
    return acquisition
