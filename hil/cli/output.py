"""Results go to standard output; progress and prompts go to standard error."""

import json
import select
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from drivers.support.errors import InputError

if TYPE_CHECKING:
    from drivers.array.geometry import Element, Grid
    from drivers.positioners.manual import ManualPositioner
    from hil.control.acquisition import Acquisition
    from hil.estimation.bearing import Bearing
    from hil.rig.rig import Rig

_OPERATOR_PATIENCE_S = 3600.0


def emit(result: Mapping[str, Any], as_json: bool, text: str) -> None:
    print(json.dumps(result, allow_nan=False) if as_json else text, flush=True)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def announce(*rigs: "Rig") -> None:
    """Before a transmitter goes on more than one carrier, state them all."""
    carriers_hz = sorted(
        {hz for rig in rigs for hz in (rig.live()[0].carrier_hz, *rig.carriers_hz)}
    )
    if rigs[0].settings.transmitter is not None and len(carriers_hz) > 1:
        note(f"transmitting on {', '.join(f'{hz / 1e6:.7g}' for hz in carriers_hz)} MHz")


def wait_for_operator(request: str) -> str:
    """Returns what they typed."""
    note(f"{request}, then press Enter.")
    can_wait = sys.platform != "win32" and sys.stdin.isatty()
    timed_out = can_wait and not select.select([sys.stdin], [], [], _OPERATOR_PATIENCE_S)[0]
    if timed_out or not (typed := sys.stdin.readline()):
        raise InputError(
            "nobody confirmed that the source is in place. Run this again from a terminal."
        )
    return typed


def operator_for(rig: "Rig") -> "ManualPositioner | None":
    """The positioner's driver, where that is a person."""
    from drivers.positioners.manual import ManualPositioner

    is_manual = rig.settings.positioner and rig.settings.positioner.driver == "manual"
    return ManualPositioner(wait_for_operator) if is_manual else None


@contextmanager
def progress_bar(title: str, is_prompting: bool = False) -> Iterator[Callable[[int, int], None]]:
    """A bar with the time left. Between prompts, or off a terminal, a line for each quarter."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console, quarters = Console(stderr=True), {0}
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(
        *columns,
        console=console,
        disable=is_prompting or not console.is_terminal,
        redirect_stdout=False,
    ) as bar:
        task, firsts = bar.add_task(title, total=None), list[tuple[int, float]]()

        def update(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            firsts[:] = firsts or [(done, time.monotonic())]
            if bar.disable and 4 * done // total not in quarters:
                quarters.add(4 * done // total)
                ((first, began),), now = firsts, time.monotonic()
                left_s = (total - done) * (now - began) / max(1, done - first)
                note(
                    f"{title}: {done}/{total}"
                    + f", about {left_s:.0f} s left" * (first < done < total)
                )

        yield update


def array_map(grid: "Grid", cells: Mapping["Element", str], blank: str = ".") -> str:
    """The array seen from the source's side: +x to the right, +y up. Or else by number."""
    if len(grid.reference) == 1:
        labelled = [f"{n:>4}: {cells.get((n,), blank):<5}" for (n,) in grid.all_elements]
        return "\n".join("".join(labelled[n : n + 8]).rstrip() for n in range(0, len(labelled), 8))
    width = 1 + max(2, *map(len, cells.values()), *(len(str(x)) for x in grid.xs))
    rows = [
        f"{y:>4} " + "".join(cells.get((x, y), blank).rjust(width) for x in grid.xs)
        for y in reversed(grid.ys)
    ]
    return "\n".join([*rows, " y/x " + "".join(str(x).rjust(width) for x in grid.xs)])


def angles(bearing: "Bearing") -> list[tuple[str, str]]:
    """Each angle's name, and its value."""
    if bearing.line_angle_deg is not None:
        value = f"{bearing.line_angle_deg:+.2f}° ± {bearing.polar_sigma_deg:.3f}°"
        return [("line angle", f"{value} from broadside (a line gives no other)")]
    polar_error = "(as stated)" if bearing.polar_known else f"± {bearing.polar_sigma_deg:.3f}°"
    named = [
        ("azimuth", f"{bearing.azimuth_deg:6.2f}° ± {bearing.sigma_deg:.3f}°"),
        ("polar", f"{bearing.polar_deg:5.2f}° {polar_error}"),
    ]
    if bearing.compass_deg is not None:
        named += [
            ("compass", f"{bearing.compass_deg:.2f}°"),
            ("elevation", f"{bearing.elevation_deg:.2f}°"),
        ]
    return named


def emit_each(
    acquisition: "Acquisition", as_json: bool, before: str = "", after: str = "", **extra: object
) -> None:
    """A line for each pilot."""
    from hil.control.acquisition import absent_json

    for name, own in acquisition.each().items():
        text = describe(own) if own else f"{name}: absent"
        emit(
            {**(own.to_json() if own else absent_json(name)), **extra},
            as_json,
            before + text + after,
        )


def describe(acquisition: "Acquisition") -> str:
    name = "" if acquisition.pilot is None else f"{acquisition.pilot}: "
    return name + describe_bearing(acquisition.bearing, acquisition.error_deg)


def describe_bearing(bearing: "Bearing", error_deg: float | None = None) -> str:
    text = "".join(f"{name} {value}  " for name, value in angles(bearing))
    text += f"95% within {bearing.radius95_deg:.2f}°  SNR {bearing.snr_db:z.1f} dB"
    if error_deg is not None:
        text += f"  ({error_deg:.2f}° from the known direction)"
    if bearing.flags:
        text += f"  DOUBTFUL: {', '.join(bearing.flags)}"
    for rival in bearing.rivals[:3]:
        text += f"\n  or {rival}"
    if len(bearing.rivals) > 3:
        text += f"\n  or {len(bearing.rivals) - 3} more"
    if bearing.remedy is not None:
        text += f"\n  {bearing.remedy}"
    return text
