"""`hil doctor`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from drivers.support.errors import InputError
from hil.cli import options
from hil.cli.output import announce, array_map, emit, note

if TYPE_CHECKING:
    from hil.bench.doctor.exam import Check
    from hil.rig.rig import Rig

_SPECTRUM_ROWS = 8
_LEAST_SPAN_DB = 24.0
_OVER_THE_NOISE_DB = 6.0


def doctor(
    rig_file: options.RigFile,
    bundle: Annotated[
        Path | None,
        typer.Option(metavar="FILE.zip", help="Gather what someone else needs to replay a fault."),
    ] = None,
    replay: Annotated[
        Path | None, typer.Option(metavar="REC", help="Check a recorded scan, with no devices.")
    ] = None,
    trace: options.Trace = None,
    as_json: options.Json = False,
) -> None:
    """Check each part of a rig, and say how to mend the first that fails."""
    from hil.bench.doctor.bundle import diagnose_into_bundle
    from hil.bench.doctor.diagnosis import diagnose, diagnose_scan

    if bundle and replay:
        raise InputError("--bundle examines the devices, so not with --replay")
    rig, failures = options.rig_with(rig_file), []

    def show(check: "Check") -> None:
        emit(check.to_json(), as_json, _text(rig, check))
        if check.status == "failed":
            failures.append(check)

    if replay is None:
        announce(rig)
    if bundle is not None:
        held = diagnose_into_bundle(rig, bundle, show)
        (note if as_json else print)("\n  ".join([f"Wrote {bundle}, which holds:", *held]))
    else:
        for check in diagnose(rig) if replay is None else diagnose_scan(rig, replay):
            show(check)
    for failure in failures:
        note(f"error: {failure.detail}" if as_json else f"error: the {failure.name} check failed")
        raise typer.Exit(failure.exit_status)


def _text(rig: "Rig", check: "Check") -> str:
    text = f"{check.status:<8}{check.name:<12}{check.detail}"
    if "spectrum" in check.facts:
        text += f"\n\n{_band_view(check.facts, rig.settings.first_pilot.kind == 'tone')}\n"
    if "levels_db" in check.facts:
        cells = {tuple(at): f"{round(level):+d}" for *at, level in check.facts["levels_db"]}
        cells |= dict.fromkeys(check.facts["weak"], "WEAK")
        cells |= dict.fromkeys(check.facts["dead"], "DEAD")
        text += f"\n\n     level in dB against the median\n{array_map(rig.grid, cells, 'off')}\n"
    return text


def _band_view(facts: dict[str, Any], pilot_is_narrow: bool) -> str:
    """The spectrum as bars, over a row that marks the pilot and interferers."""
    offsets_hz, levels = facts["spectrum"]["offset_hz"], facts["spectrum"]["level_dbfs"]
    floor = sorted(levels)[len(levels) // 8]
    step = max(_LEAST_SPAN_DB, max(levels) - floor) / (_SPECTRUM_ROWS - 1)
    rows = [
        "     |"
        + "".join("#" if level > height - step / 2 else " " for level in levels)
        + f"| {height:z.0f} dBFS"
        for height in (floor + step * row for row in reversed(range(_SPECTRUM_ROWS)))
    ]
    marks = [
        "~" if pilot_is_narrow and level > floor + _OVER_THE_NOISE_DB else " " for level in levels
    ]
    tones = [("X", tone["offset_hz"]) for tone in facts["strangers"]]
    tones += [("P", own["offset_hz"]) for own in facts.get("users", [facts]) if "offset_hz" in own]
    columns = [min(range(len(levels)), key=lambda n: abs(offsets_hz[n] - hz)) for _, hz in tones]
    for column in columns:  # a tone's own skirts
        for beside in range(max(0, column - 3), min(len(marks), column + 4)):
            marks[beside] = " "
    for (mark, _), column in zip(tones, columns, strict=True):
        marks[column] = mark
    edge = f"{abs(offsets_hz[0]) / 1e3:.0f} kHz"
    lines = [
        *rows,
        f"     |{''.join(marks)}|",
        f"     |{'-' + edge:<{len(levels) // 2}}0{'+' + edge:>{len(levels) // 2 - 1}}|",
        "     P the pilot, X an interferer's tone, ~ a wide or modulated signal",
    ]
    lines += [
        f"     interferer at {tone['offset_hz'] / 1e3:+.1f} kHz, {tone['level_dbfs']:.0f} dBFS"
        for tone in facts["strangers"]
    ]
    return "\n".join(lines)
