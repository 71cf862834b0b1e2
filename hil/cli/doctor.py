"""`hil doctor`."""

import typer

from hil.cli import options
from hil.cli.output import array_map, emit, note


def doctor(rig_file: options.RigFile, as_json: options.Json = False) -> None:
    """Check the libraries, radio, switch, pilot, elements and calibration, in that order."""
    from hil.bench.doctor.diagnosis import diagnose

    rig, failure = options.rig_with(rig_file), None
    for check in diagnose(rig):
        text = f"{check.status:<8}{check.name:<12}{check.detail}"
        if "levels_db" in check.facts:
            cells = {(x, y): f"{round(level):+d}" for x, y, level in check.facts["levels_db"]}
            cells |= dict.fromkeys(check.facts["weak"], "WEAK") | dict.fromkeys(
                check.facts["dead"], "DEAD"
            )
            text += (
                f"\n\n     level in dB against the median\n{array_map(rig.grid, cells, 'off')}\n"
            )
        emit(check.to_json(), as_json, text)
        if check.status == "failed":
            failure = check
    if failure is not None:
        note(f"error: {failure.detail}" if as_json else f"error: the {failure.name} check failed")
        raise typer.Exit(failure.exit_status)
