"""Path gains from a network analyser: one two-port Touchstone file per path."""

import cmath
import math
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from calibration.look import DEAD_BELOW_DB
from calibration.table import PathGain, Point, Table
from drivers.array.geometry import Grid
from drivers.array.wiring import SignalPath, Wiring
from drivers.dwell import RadioState
from drivers.support.errors import InputError
from drivers.support.files import require_readable
from drivers.support.numpy_types import Complexes, Floats

MAX_BYTES = 64 << 20
_CONNECTOR_REPEATABILITY_RAD = math.radians(0.5)


def file_names(path: SignalPath) -> list[str]:
    """The names that a path's file may have, the most specific first."""
    element = f"x{path.element[0]}_y{path.element[1]}"
    receiver = f"{element}_rx{path.receiver}"
    return [
        f"{stem}.s2p"
        for stem in (f"{receiver}_{'_'.join(map(str, path.channels))}", receiver, element)
    ]


def table_from_touchstone(
    folder: str | Path,
    grid: Grid,
    wiring: Wiring,
    carriers_hz: Sequence[float],
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Table:
    """Port 1 is the antenna end, port 2 the receiver's input. The receivers are not measured."""
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder. Give the folder that holds the .s2p files.")
    files = {file.name.lower(): file for file in folder.iterdir()}
    owners: dict[Path, SignalPath] = {}
    for path in wiring.paths:
        names = file_names(path)
        file = next((files[name] for name in names if name in files), None)
        if file is None or file in owners:
            wanted = names[2] if len(wiring.routes[path.element]) == 1 else names[1]
            raise InputError(f"{folder}: the path {path} has no file of its own. Name it {wanted}.")
        owners[file] = path
    sweeps = {}
    for file, path in owners.items():
        sweeps[path] = (file, *read_s21(file))
        progress(len(sweeps), len(owners))
    points = []
    for carrier_hz in sorted(set(carriers_hz)):
        gains = {path: gain_at(*sweep, carrier_hz) for path, sweep in sweeps.items()}
        least = np.median([abs(entry.gain) for entry in gains.values()]) * 10 ** (
            DEAD_BELOW_DB / 20
        )
        for path, entry in gains.items():
            if abs(entry.gain) <= least:
                gains[path] = PathGain(0j, math.pi, dead=True)
        points.append(Point(carrier_hz, gains, "touchstone", "missing", time.time()))
    return Table(grid, RadioState(points[0].carrier_hz), tuple(points))


def read_s21(file: Path) -> tuple[Floats, Complexes]:
    try:
        # Not skrf.Network, which would first try to unpickle the file.
        from skrf.io.touchstone import Touchstone
    except ImportError as error:
        raise InputError(
            "reading Touchstone files needs scikit-rf: pip install scikit-rf"
        ) from error
    require_readable(file, MAX_BYTES)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frequencies_hz, parameters = Touchstone(str(file)).get_sparameter_arrays()
        s21 = parameters[:, 1, 0]
    except Exception as error:  # scikit-rf raises whatever its parser runs into
        raise InputError(f"{file}: is not a readable two-port Touchstone file: {error}") from error
    if len(s21) < 2 or not np.isfinite(s21).all() or not (np.diff(frequencies_hz) > 0).all():
        raise InputError(f"{file}: needs finite values at two or more rising frequencies")
    return frequencies_hz, s21


def gain_at(file: Path, frequencies_hz: Floats, s21: Complexes, carrier_hz: float) -> PathGain:
    if not frequencies_hz[0] <= carrier_hz <= frequencies_hz[-1]:
        raise InputError(
            f"{file}: covers {frequencies_hz[0] / 1e6:g} to {frequencies_hz[-1] / 1e6:g} MHz, "
            "which "
            f"leaves out the carrier of {carrier_hz / 1e6:g} MHz"
        )
    # A cable only delays, so a step between points is taken as a lag of up to 3/4 of a turn.
    steps = (np.diff(np.angle(s21)) - math.pi / 2) % -math.tau + math.pi / 2
    phases = np.angle(s21[0]) + np.concatenate([[0.0], np.cumsum(steps)])
    distances_hz = np.abs(frequencies_hz - carrier_hz)
    near = distances_hz <= max(0.1 * carrier_hz, np.sort(distances_hz)[1])
    slope = np.polyfit(frequencies_hz[near] - carrier_hz, phases[near], 1)[0]
    magnitude, phase = (np.interp(carrier_hz, frequencies_hz, part) for part in (abs(s21), phases))
    return PathGain(
        cmath.rect(magnitude, phase), _CONNECTOR_REPEATABILITY_RAD, False, float(-slope / math.tau)
    )
