"""Arguments that several commands share."""

import math
import re
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from drivers.support.errors import InputError

if TYPE_CHECKING:
    from drivers.array.geometry import Direction
    from hil.rig.rig import Rig

DIRECTION = "AZ,POLAR[,RANGE_M]"
RigFile = Annotated[Path, typer.Argument(metavar="RIG", help="The rig file.", show_default=False)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object per result and line.")]
Calibration = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="Use this table, or none, in place of the rig file's."),
]
Estimator = Annotated[
    str | None,
    typer.Option("--method", metavar="ml|music", help="The estimator, in place of the rig file's."),
]
Range = Annotated[
    float | None,
    typer.Option("--range", metavar="METRES", help="The source's distance, if it is near."),
]
Record = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Write a SigMF recording of each acquisition here."),
]
RefreshSource = Annotated[
    str | None,
    typer.Option(
        metavar=DIRECTION, help="First measure the phase between receivers, on a source here."
    ),
]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the last result, as .png, .pdf or .svg.")
]
Duration = Annotated[
    float | None, typer.Option(min=0, metavar="SECONDS", help="Stop after this long.")
]
until_exit = ExitStack()  # so that the error that ends a command still reaches its trace


def _start_trace(path: Path | None) -> None:
    from drivers.support.trace import tracing

    if path is not None:
        until_exit.enter_context(tracing(path))


Trace = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        callback=_start_trace,
        help="Append a timed line for every exchange with a device.",
    ),
]
Workers = Annotated[int | None, typer.Option(min=1, help="Processes to use. [default: all cores]")]


def rig_with(
    path: Path,
    calibration: str | None = None,
    method: str | None = None,
    range_m: float | None = None,
) -> "Rig":
    from hil.estimation.snapshot import require_method
    from hil.rig.rig import load_rig

    rig, changes = load_rig(path), dict[str, Any]()
    if method is not None:
        changes["estimator"] = method.lower()
        require_method(method.lower())
    if range_m is not None:
        if not 0.0 < range_m < math.inf:
            raise InputError(f"--range must be a positive number of metres, not {range_m}")
        changes["range_m"] = range_m
    if changes:
        rig = rig.with_settings(acquisition=changes)
    return rig if calibration is None else rig.with_calibration(calibration)


def parse_direction(text: str, range_m: float | None = None) -> "Direction":
    from drivers.array.geometry import Direction
    from drivers.support.quantities import parse_number

    try:
        numbers = [parse_number(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) not in (2, 3):
        raise InputError(
            f"{text!r} is not a direction. Write {DIRECTION} in degrees and metres, such as 30,60."
        )
    return Direction(numbers[0] % 360.0, numbers[1], numbers[2] if len(numbers) == 3 else range_m)


def parse_carrier(text: str) -> float:
    from drivers.support.quantities import parse_carrier_hz

    try:
        return parse_carrier_hz(text)
    except ValueError as error:
        raise InputError(f"--carrier: {error}") from error


def parse_size(text: str) -> tuple[int, int]:
    sides = re.fullmatch(r"(\d{1,6})(?:[xX×,](\d{1,6}))?", text.replace(" ", ""))
    if sides is None:
        raise InputError(f"--size must look like 7 or 4x6, not {text!r}")
    return int(sides[1]), int(sides[2] or sides[1])
