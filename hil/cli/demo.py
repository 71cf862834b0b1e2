"""`hil demo`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from drivers.support.errors import InputError
from hil.cli import options
from hil.cli.output import emit
from hil.cli.view import serve


def demo(
    source: Annotated[
        str, typer.Option(metavar=options.DIRECTION, help="Where the simulated source is.")
    ] = "127,50",
    snr_db: Annotated[float, typer.Option(help="Per sample and element.")] = 0.0,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    room: Annotated[
        str | None,
        typer.Option(metavar="mild|lively", help="Put the rig in a room, drawn from the seed."),
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The picture.")] = Path(
        "hil-demo.png"
    ),
    live: Annotated[bool, typer.Option("--live", help="Open the live page instead.")] = False,
    duration: options.Duration = None,
    as_json: options.Json = False,
) -> None:
    """Run a whole experiment on a simulated 7x7 rig, and draw it."""
    from hil.bench.testbed import Testbed
    from hil.experiments.simulation import mock_rig
    from hil.views.acquisition import acquisition_figure
    from hil.views.canvas import save

    truth = options.parse_direction(source)
    if room not in (None, "mild", "lively"):
        raise InputError(f"--room must be mild or lively, not {room!r}")
    if not -200.0 <= snr_db <= 200.0:
        raise InputError(f"--snr-db must be from -200 to 200, not {snr_db}")
    with tempfile.TemporaryDirectory() as scratch:
        rig = mock_rig(Path(scratch)).with_settings(
            mock={"source": truth.to_json(), "snr_db": snr_db, "seed": seed, "room": room},
            acquisition={
                "range_m": truth.range_m,
                "main": {"method": "robust" if room else "greedy"},
            },
        )
    if live:
        serve(rig, duration_s=duration, opens_browser=not as_json, as_json=as_json)
        return
    with Testbed(rig) as testbed:
        acquisition = testbed.acquire()
    save(acquisition_figure(rig, acquisition), output)
    lines = [
        f"Simulated 7x7 array, two receivers, {snr_db:g} dB per sample"
        + (f", in a {room} room" if room else ""),
        f"true         {truth}",
    ]
    for name, bearing, elements in (
        ("preliminary", acquisition.preliminary, acquisition.preliminary_elements),
        ("estimated", acquisition.bearing, acquisition.main_elements),
    ):
        assert bearing is not None
        doubt = f"  DOUBTFUL: {', '.join(bearing.flags)}" if bearing.flags else ""
        lines.append(
            f"{name:<12} {bearing.direction}  (azimuth ± {bearing.sigma_deg:.2f}°, "
            f"95% within {bearing.radius95_deg:.2f}°, {len(elements)} elements){doubt}"
        )
    emit(
        {**acquisition.to_json(), "picture": str(output)},
        as_json,
        "\n".join([*lines, f"picture      {output}"]),
    )
