"""`hil view`."""

import threading
import time
import webbrowser
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from drivers.support.errors import InputError
from hil.cli import options
from hil.cli.measure import live_testbed
from hil.cli.output import emit

if TYPE_CHECKING:
    from hil.rig.rig import Rig

LOOPBACK = "127.0.0.1"


def view(
    rig_file: options.RigFile,
    recordings: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="REC", help="Show these in place of the live rig.", show_default=False
        ),
    ] = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any that is free.")] = 0,
    listen: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Any other than loopback needs --token.")
    ] = LOOPBACK,
    token: Annotated[
        str | None, typer.Option(envvar="HIL_TOKEN", help="Needed to read or control anything.")
    ] = None,
    record: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the page's Record button writes.")
    ] = Path("recordings"),
    duration: options.Duration = None,
    calibration: options.Calibration = None,
    method: options.Estimator = None,
    range_m: options.Range = None,
    refresh_source: options.RefreshSource = None,
    trace: options.Trace = None,
    as_json: options.Json = False,
) -> None:
    """Serve a live page of the sky, the array and the band."""
    rig = options.rig_with(rig_file, calibration, method, range_m)
    serve(
        rig,
        recordings,
        folder=record,
        address=(listen, port, token),
        duration_s=duration,
        refresh_source=refresh_source,
        as_json=as_json,
    )


def serve(
    rig: "Rig",
    recordings: list[Path] | None = None,
    *,
    folder: Path = Path("recordings"),
    address: tuple[str, int, str | None] = (LOOPBACK, 0, None),
    duration_s: float | None = None,
    refresh_source: str | None = None,
    opens_browser: bool = False,
    as_json: bool = False,
) -> None:
    """Until Ctrl-C. The rig is closed first, which silences its transmitter."""
    from drivers.recording.folders import recordings_in
    from hil.views.live.feed import Feed, follow, play

    try:
        from hil.views.live.server import serving
    except ImportError as error:
        raise InputError("the live page needs aiohttp: pip install aiohttp") from error
    is_mock = not recordings and rig.live()[0].driver == "mock"
    feed = Feed(rig, None if recordings else folder, is_mock)
    with suppress(KeyboardInterrupt), serving(feed, *address) as url, ExitStack() as held:
        if recordings:
            steps = play(recordings_in(recordings), feed)
        else:
            steps = follow(held.enter_context(live_testbed(rig, refresh_source, None)), feed)
        next(steps)  # a rig that cannot work says so before there is a page
        emit({"url": url}, as_json, f"The page is at {url} (Ctrl-C stops)")
        if opens_browser:  # some browsers do not return until they are closed
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        started = time.monotonic()
        while duration_s is None or time.monotonic() - started < duration_s:
            next(steps)
