"""`hil locate`."""

from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from drivers.support.errors import InputError
from hil.cli import options
from hil.cli.output import announce, emit, note

if TYPE_CHECKING:
    from hil.site.position import Position

_LONGEST_TRAIL = 2000


def locate(
    site_file: Annotated[
        Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)
    ],
    replay: Annotated[
        bool, typer.Option("--replay", help="Use each station's recordings.")
    ] = False,
    count: Annotated[int, typer.Option(min=1, help="How many positions to take live.")] = 1,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the plan, as .png, .pdf or .svg.")
    ] = None,
    trace: options.Trace = None,
    as_json: options.Json = False,
) -> None:
    """Find the source's position from the bearings of several arrays."""
    from hil.site import locating
    from hil.site.site import load_site

    if replay and count > 1:
        raise InputError(
            "--replay gives a position for each set of recordings, so not with --count"
        )
    site = load_site(site_file)
    for station in () if replay else site.stations:
        announce(station.rig)
    trail: deque[Position] = deque(maxlen=_LONGEST_TRAIL)
    exit_status, is_placed = 0, False
    try:
        for position in locating.locate(site, replay=replay, count=count):
            trail.append(position)
            name = f"{position.pilot}: " if position.pilot else ""
            if position.refusal is None:
                is_placed = True
                emit(position.to_json(), as_json, name + _described(position))
            else:
                exit_status = position.refusal.exit_status
                files = "".join(
                    f"{own.recording.name} " for own in position.stations if own.recording
                )
                note(f"{files}{name}no position: {position.refusal}")
    finally:
        if plot is not None and trail:
            from hil.views.canvas import save
            from hil.views.plan import plan_figure

            save(plan_figure(site, list(trail)), plot)
    if not is_placed:
        raise typer.Exit(exit_status)


def _described(position: "Position") -> str:
    place = "  ".join(
        f"{a} {own:z.3f} m" for a, own in zip("xyz", position.position_m or (), strict=True)
    )
    used = sum(own.status == "used" for own in position.stations)
    text = f"{place}  95% within {position.radius95_m:.2g} m"
    text += f"  {used} of {len(position.stations)} stations"
    if position.flags:
        text += f"  DOUBTFUL: {', '.join(position.flags)}"
    for own in position.stations:
        if own.status == "disagrees":
            text += (
                f"\n  {own.name} disagrees with the rest by {own.miss_deg:.1f}°, and is left out"
            )
        elif own.status != "used":
            text += f"\n  {own.name} is left out: {own.error or 'it heard nothing'}"
    return text
