"""`hil init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from drivers.support.errors import InputError
from hil.cli import options
from hil.cli.output import emit

_EMULATED_STEPS = """\
To try it without hardware, start `hil emulate rig.yaml`, and in a second terminal run:
  hil doctor rig.emulated.yaml
  hil calibrate rig.emulated.yaml --source 30,60 -o calibration.json
  hil run rig.emulated.yaml --record recordings
  hil campaign campaign.yaml
For your hardware, edit the address, port and spacing in rig.yaml, make wiring.csv match your
cables, and take the same steps with rig.yaml."""
_MOCK_STEPS = "Next:\n  hil run rig.yaml\n  hil campaign campaign.yaml"


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write.")] = Path(),
    radio: Annotated[
        str | None,
        typer.Option(
            help="pluto, fmcomms2 to fmcomms5, ad9361, ad9364, adrv9009 or mock. [default: pluto, "
            "or mock with --site]"
        ),
    ] = None,
    switch: Annotated[
        str | None,
        typer.Option(
            help="scpi, dowkey, jfw, numato, pluto_gpo, sequencer, template, mock, or a model such "
            "as 34970A, S46 or RC-2SP6T-A12. [default: scpi, or mock for the mock radio]"
        ),
    ] = None,
    size: Annotated[
        str | None,
        typer.Option(help="Such as 7 (a side), 4x6, or 8x1 (a line). [default: 7; pluto_gpo: 4]"),
    ] = None,
    circle: Annotated[
        int | None, typer.Option(metavar="COUNT", help="A circle of elements, in place of a grid.")
    ] = None,
    positions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of element,x_mm,y_mm, likewise.")
    ] = None,
    layout: Annotated[
        str | None,
        typer.Option(
            help="reference, banks, matrix, direct or single. [default: to suit the radio]"
        ),
    ] = None,
    carrier: Annotated[
        str, typer.Option(help="Sets the spacing to half a wavelength.")
    ] = "2.4 GHz",
    uri: Annotated[str | None, typer.Option(help="The radio's libiio address.")] = None,
    port: Annotated[str | None, typer.Option(help="The switch's serial port.")] = None,
    polar: Annotated[
        float | None,
        typer.Option(
            metavar="DEG", help="Every source's polar angle, if known: 90 for a ring on the ground."
        ),
    ] = None,
    positioner: Annotated[
        str | None, typer.Option(help="rotctld, manual or mock: a turntable under the array.")
    ] = None,
    site: Annotated[
        bool,
        typer.Option("--site", help="Also write a site of four such arrays, for `hil locate`."),
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Write a commented rig file, a wiring table and a first campaign."""
    from hil.rig.scaffold import init_rig

    if size and (circle is not None or positions):
        raise InputError("--size is for a grid, so not with --circle or --positions")
    radio = radio or ("mock" if site else "pluto")
    size = size or ("4" if switch == "pluto_gpo" else "7")
    written = init_rig(
        folder,
        radio=radio.lower(),
        switch=switch and switch.lower(),
        size=options.parse_size(size),
        layout=layout,
        carrier_hz=options.parse_carrier(carrier),
        uri=uri,
        port=port,
        circle=circle,
        positions=positions,
        polar_deg=polar,
        positioner=positioner and positioner.lower(),
        site=site,
    )
    lines = [f"Wrote {', '.join(map(str, written))}."]
    if folder != Path():
        lines.append(f"First: cd {shlex.quote(str(folder))}")
    lines.append(_MOCK_STEPS if radio.lower() == "mock" else _EMULATED_STEPS)
    if positioner is not None:
        lines[-1] = lines[-1].replace("--source 30,60", "--sweep 30")
        lines[-1] = lines[-1].replace("hil run rig.yaml", "hil calibrate rig.yaml --sweep 30")
    elif polar is not None:
        lines[-1] = lines[-1].replace("30,60", f"30,{polar:g}")
    elif circle is not None:
        lines.append("For sources on the ground, uncomment acquisition.polar_deg in rig.yaml.")
    if site:
        lines.append("For a position: hil locate site.yaml")
    emit({"files": [str(path) for path in written]}, as_json, "\n".join(lines))
