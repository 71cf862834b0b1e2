"""`hil track`."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import TYPE_CHECKING, Annotated

import typer

from drivers.support.errors import NoSignalError
from hil.cli import options
from hil.cli.measure import live_testbed
from hil.cli.output import angles, array_map, describe, emit

if TYPE_CHECKING:
    from drivers.array.geometry import Grid
    from hil.control.tracking import Fix


def track(
    rig_file: options.RigFile,
    count: Annotated[
        int | None, typer.Option(min=1, help="Stop after this many fixes. [default: at Ctrl-C]")
    ] = None,
    duration: options.Duration = None,
    patience: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="Give up on a pilot lost for this long.")
    ] = 60.0,
    record: options.Record = None,
    calibration: options.Calibration = None,
    method: options.Estimator = None,
    range_m: options.Range = None,
    refresh_source: options.RefreshSource = None,
    trace: options.Trace = None,
    as_json: options.Json = False,
) -> None:
    """Follow a moving source, in a live view or as JSON lines."""
    rig = options.rig_with(rig_file, calibration, method, range_m)
    heard, was_refused, pilots = False, False, len(rig.settings.every_pilot)
    recorded: tuple[object, str] = (None, "")
    with live_testbed(rig, refresh_source, record) as testbed:
        testbed.prepare()
        times = deque([started := time.monotonic()], maxlen=20 * pilots + 1)
        with _display(rig.grid, as_json) as show, suppress(KeyboardInterrupt):
            for fix in islice(testbed.track(patience), count and count * pilots):
                times.append(time.monotonic())
                rate_hz = (len(times) - 1) / pilots / max(times[-1] - times[0], 1e-6)
                extra: dict[str, object] = {"time_s": times[-1] - started, "rate_hz": rate_hz}
                if fix.acquisition is not None:
                    heard = True
                    if record is not None:
                        dwell = fix.acquisition.dwells[0]  # which all pilots of a step share
                        if dwell is not recorded[0]:
                            recorded = (dwell, str(testbed.record(fix.acquisition, record)))
                        extra["recording"] = recorded[1]
                elif record is not None and fix.refusal is not None and not was_refused:
                    # Only the first of each loss, or a source left off would fill the disk.
                    extra["recording"] = str(testbed.record(fix.refusal, record))
                was_refused = fix.refusal is not None
                show(fix, rate_hz, extra)
                if duration is not None and times[-1] - started >= duration:
                    break
    if not heard:
        raise NoSignalError("no pilot was ever found. Check the source with `hil doctor`.")


@contextmanager
def _display(
    grid: "Grid", as_json: bool
) -> Iterator[Callable[["Fix", float, dict[str, object]], None]]:
    if as_json or not sys.stdout.isatty():

        def write_line(fix: "Fix", _: float, extra: dict[str, object]) -> None:
            text = (
                describe(fix.acquisition)
                if fix.acquisition
                else f"no pilot {fix.pilot or ''}".strip()
            )
            emit(fix.to_json() | extra, as_json, f"{fix.state:<10} {text}")

        yield write_line
        return
    from rich.live import Live
    from rich.text import Text

    with Live(Text("acquiring"), refresh_per_second=8) as live:
        views: dict[str | None, str] = {}

        def redraw(fix: "Fix", rate_hz: float, _: dict[str, object]) -> None:
            named = f"pilot     {fix.pilot}\n" if fix.pilot else ""
            views[fix.pilot] = named + live_view(grid, fix, rate_hz)
            live.update(Text("\n\n".join(views.values())))

        yield redraw


def live_view(grid: "Grid", fix: "Fix", rate_hz: float) -> str:
    if fix.acquisition is None:
        return f"state     {fix.state} (Ctrl-C stops)\nno pilot"
    lines = [f"state     {fix.state}, {rate_hz:.1f} fixes/s (Ctrl-C stops)"]
    bearing, main = fix.acquisition.bearing, fix.acquisition.main_elements
    cells = {element: "o" for dwell in fix.acquisition.dwells for element in dwell.elements}
    lines += [
        *(f"{name:<9} {value.strip()}" for name, value in angles(bearing)),
        f"95% in    {bearing.radius95_deg:.2f}°",
        f"smoothed  {fix.smoothed}",
        f"SNR       {bearing.snr_db:z.1f} dB",
        f"flags     {', '.join(bearing.flags) or 'none'}",
        "elements  # main set, o against false peaks",
        array_map(grid, cells | dict.fromkeys(main, "#")),
    ]
    return "\n".join(lines)
