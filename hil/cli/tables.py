"""Calibration tables on the terminal."""

import cmath
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean, median
from typing import TYPE_CHECKING, Any

from drivers.support.errors import InputError
from hil.cli.output import array_map, emit, note

if TYPE_CHECKING:
    from calibration.table import Point, Table
    from drivers.array.geometry import Direction, Element, Grid
    from drivers.array.wiring import SignalPath
    from hil.bench.calibrating.sweep import Sweep

Layers = dict[str, dict["Element", complex]]
_MOST_LISTED = 12


def report_new(
    table: "Table",
    path: Path,
    held_out: list[tuple["Direction", float]],
    doubts: list[str],
    notes: list[str],
    turned_deg: float | None,
    sweep: "Sweep | None",
    as_json: bool,
) -> None:
    from calibration.storage import previous_path

    lines = [f"Wrote {path}", *map(_summary, table.points)]
    worst = sorted(held_out, key=lambda entry: -entry[1])[:_MOST_LISTED]
    lines += [
        f"left out of the fit: {source} is found {error:.2f}° off"
        for source, error in (held_out if len(held_out) <= _MOST_LISTED else worst)
    ]
    if len(held_out) > _MOST_LISTED:
        lines.append(f"Those are the worst of {len(held_out)}.")
    median_deg = median(error for _, error in held_out) if held_out else None
    if median_deg is not None:
        lines.append(f"median error on directions left out: {median_deg:.2f}°")
        if median_deg > 5.0:
            lines.append("That is large. Look for reflections, and check the directions given.")
    if any(point.receivers == "missing" for point in table.points):
        lines.append(
            "The receivers' own offsets are not in it: refresh them before measuring (--refresh)."
        )
    if turned_deg is not None:
        doubts = [
            *doubts,
            f"{_turned(turned_deg)} Either this --source or the last one was wrong, or the array "
            f"has been moved. The old table is kept as {previous_path(path)}.",
        ]
    for doubt in doubts:
        note(f"warning: {doubt}")
    dead = sorted({dead.element for point in table.points for dead in point.dead})
    facts: dict[str, Any] = {
        "table": str(path),
        "carriers_hz": [point.carrier_hz for point in table.points],
        "paths": len(table.points[0].gains),
        "dead": dead,
        "uncertainty_deg": max(map(_uncertainty_deg, table.points)),
        "held_out": [{**source.to_json(), "error_deg": error} for source, error in held_out],
        "model": [_model(point) for point in table.points],
        "held_out_rms_deg": [dict(point.contest) for point in table.points],
        "held_out_median_deg": median_deg,
        "direction_change_deg": turned_deg,
        "warnings": doubts,
        "notes": notes,
    }
    if sweep is not None:
        names = ("resumed", "drift_rms_deg", "drift_max_deg")
        facts |= {"directions": len(sweep.looks), **{name: getattr(sweep, name) for name in names}}
        lines.append(
            f"{len(sweep.looks)} directions, {sweep.resumed} of them from an earlier run. Back at "
            f"the first, the paths' phases had drifted by {sweep.drift_rms_deg:.2f}° RMS, and at "
            f"most {sweep.drift_max_deg:.2f}°."
        )
    emit(facts, as_json, "\n".join(lines + notes))


def show(path: Path, plot: Path | None, as_json: bool) -> None:
    from calibration.storage import load_table, table_to_json

    table, lines = load_table(path), []
    for point in table.points:
        lines += [_summary(point), _maps(table.grid, _gain_layers(point))]
    draw(table, plot)
    emit(table_to_json(table), as_json, "\n".join(lines))


def draw(table: "Table", path: Path | None) -> None:
    """The middle carrier's response, if it has one, and else every carrier's gains."""
    middle = table.points[len(table.points) // 2]
    if path is not None and middle.model == "response":
        from hil.views.canvas import save
        from hil.views.response import response_figure

        save(response_figure(table.grid, middle), path)
    else:
        layers = {title: own for p in table.points for title, own in _gain_layers(p).items()}
        _plot(table.grid, layers, path, middle.held_out)


def _gain_layers(point: "Point") -> Layers:
    return _layers(point, {path: own.gain for path, own in point.gains.items() if not own.dead})


def _model(point: "Point") -> str:
    return "none" if point.contest and point.contest[0][0] == "no table" else point.model


def compare(old_path: Path, new_path: Path, plot: Path | None, as_json: bool) -> None:
    from calibration.drift import change_of_direction_deg, drift
    from calibration.storage import load_table

    old, new, layers = load_table(old_path), load_table(new_path), Layers()
    pairs = [(a, b) for a in old.points for b in new.points if a.is_at(b.carrier_hz)]
    if not pairs or old.grid.all_elements != new.grid.all_elements:
        raise InputError(f"{old_path} and {new_path} share no carrier, or are of different arrays")
    for before, after in pairs:
        ratios = drift(before, after)
        phases_deg = {path: math.degrees(cmath.phase(ratio)) for path, ratio in ratios.items()}
        worst = max(phases_deg, key=lambda path: abs(phases_deg[path]))
        facts = {
            "carrier_hz": after.carrier_hz,
            "rms_phase_deg": math.sqrt(fmean(phase * phase for phase in phases_deg.values())),
            "max_phase_deg": abs(phases_deg[worst]),
            "max_gain_db": max(abs(20.0 * math.log10(abs(ratio))) for ratio in ratios.values()),
            "direction_change_deg": (turned := change_of_direction_deg(new.grid, before, after)),
            "worst": worst._asdict(),
            "newly_dead": sorted({path.element for path in after.dead - before.dead}),
            "differences": (differences := old.differences(new.grid, new.radio)),
        }
        own = _layers(after, ratios)
        layers |= own
        lines = [
            f"drift {facts['rms_phase_deg']:.2f}° RMS; most {facts['max_phase_deg']:.2f}° on "
            f"{worst}; gain up to {facts['max_gain_db']:.2f} dB",
            *(f"now dead: {path}" for path in sorted(after.dead - before.dead)),
            *differences,
            *([] if turned is None else [_turned(turned)]),
            _maps(new.grid, own),
        ]
        emit(facts, as_json, "\n".join(lines))
    _plot(new.grid, layers, plot)


def _turned(angle_deg: float) -> str:
    return (
        "The new table differs from the old by what looks like a change of direction: it moves "
        f"bearings by about {angle_deg:.1f}°."
    )


def _uncertainty_deg(point: "Point") -> float:
    return math.degrees(median(entry.uncertainty_rad for entry in point.gains.values()))


def _summary(point: "Point") -> str:
    text = (
        f"{point.carrier_hz / 1e6:.6g} MHz, {point.routine.replace('_', ' ')}: {len(point.gains)} "
        "paths, "
        f"median uncertainty {_uncertainty_deg(point):.2f}°"
    )
    if point.contest:
        scores = ", ".join(f"{name} {error_deg:.3g}°" for name, error_deg in point.contest)
        (winner, own_deg), *others = point.contest
        text += f"\n{winner} won"
        if others:
            name, other_deg = min(others, key=lambda entry: entry[1])
            text += f", with {own_deg / (other_deg or 1e-12):.2f} times the error of {name}"
        text += f". RMS error on directions left out: {scores}"
    elif point.antennas is not None:
        text += f"\nwith the {point.model} as measured before"
    return text + "".join(
        f"\ndead, and left out of selection: {path}" for path in sorted(point.dead)
    )


def _layers(point: "Point", gains: Mapping["SignalPath", complex]) -> Layers:
    """One map holds one path per element, so further routes go on further maps."""
    seen: Counter[Element] = Counter()
    several = len({path.element for path in point.gains}) < len(point.gains)
    layers = Layers()
    for path in sorted(point.gains):
        seen[path.element] += 1
        if path in gains:
            title = f"{point.carrier_hz / 1e6:.6g} MHz" + f", route {seen[path.element]}" * several
            layers.setdefault(title, {})[path.element] = gains[path]
    return layers


def _maps(grid: "Grid", layers: Layers) -> str:
    parts = []
    for title, gains in layers.items():
        phases = {
            element: f"{math.degrees(cmath.phase(gain)):+z.1f}" for element, gain in gains.items()
        }
        levels = {
            element: f"{20.0 * math.log10(abs(gain)):+z.1f}" for element, gain in gains.items()
        }
        parts += [f"\nphase in degrees, {title}", array_map(grid, phases, "-")]
        parts += [f"\ngain in dB, {title}", array_map(grid, levels, "-")]
    return "\n".join(parts)


def _plot(
    grid: "Grid",
    layers: Layers,
    path: Path | None,
    held_out: Sequence[tuple["Direction", float]] = (),
) -> None:
    if path is not None:
        from hil.views.canvas import save
        from hil.views.gains import gains_figure

        save(gains_figure(grid, layers, held_out), path)
