"""`hil select`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from drivers.support.errors import InputError
from hil.cli import options
from hil.cli.output import array_map, emit


def select(
    rig_file: Annotated[
        Path | None,
        typer.Argument(metavar="RIG", help="Select under this rig's own bound and wiring."),
    ] = None,
    size: Annotated[
        str | None, typer.Option(help="Elements a side, such as 7 or 4x6, under the paper's model.")
    ] = None,
    count: Annotated[
        int | None, typer.Option(help="Elements to choose, the reference included.")
    ] = None,
    azimuth: Annotated[
        list[float] | None,
        typer.Option(metavar="DEG", help="May be repeated. [default: the mean over all azimuths]"),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="greedy|optimal|robust|expected|random", help="[default: greedy, or the rig's]"
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="For the random start.")] = 0,
    as_json: options.Json = False,
) -> None:
    """Choose elements, and give their bound at a polar angle of 60° and 0 dB."""
    from hil.selection import methods
    from hil.selection.model import paper_model

    azimuths: list[float | None] = [*azimuth] if azimuth else [None]
    shared = None
    if rig_file is not None and size is None:
        from hil.rig.selection import select_for_rig

        rig = options.rig_with(rig_file)
        shared = azimuth if azimuth and len(rig.settings.pilots) > 1 else None
        wanted: list[float | list[float] | None] = [shared] if shared else [*azimuths]
        grid, chosen = rig.grid, [select_for_rig(rig, count, az, method, seed) for az in wanted]
    elif rig_file is None and size is not None and count is not None:
        grid = paper_model(sides := options.parse_size(size)).grid
        chosen = [methods.select(sides, count, az, method or "greedy", seed) for az in azimuths]
    else:
        raise InputError("give either a rig file, or --size and --count")
    for selection in chosen:
        where = (
            "any azimuth"
            if selection.azimuth_deg is None
            else f"azimuth {selection.azimuth_deg:g}°"
        )
        where = f"shared by azimuths {', '.join(f'{az:g}°' for az in shared)}" if shared else where
        text = (
            f"{selection.method}, {len(selection.elements)} elements, {where}: CRLB "
            f"{selection.crlb_rad2:.4g} rad², "
            f"a deviation of {math.degrees(math.sqrt(selection.crlb_rad2)):.3g}°\n"
            + array_map(grid, dict.fromkeys(selection.elements, "#"))
        )
        emit(selection.to_json() | ({"azimuths_deg": shared} if shared else {}), as_json, text)
