"""Path gains from a network analyser: a two-port Touchstone file per path, and coupling."""

import cmath
import math
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from calibration.correction import Limits
from calibration.look import DEAD_BELOW_DB
from calibration.table import PathGain, Point, Table
from drivers.array.antennas import Coupling
from drivers.array.geometry import Grid
from drivers.array.wiring import SignalPath, Wiring
from drivers.dwell import RadioState, same_carrier
from drivers.support.errors import InputError
from drivers.support.files import require_readable
from drivers.support.numpy_types import Complexes, Floats

MAX_BYTES = 64 << 20
_CONNECTOR_REPEATABILITY_RAD = math.radians(0.5)
_LARGEST_COUPLING_STEP = 0.1
_LEAST_LAG_TURNS = -0.05  # a cable only delays, but noise may make a short one seem to lead
_SAFE_SPREAD_TURNS = 0.25  # between two paths, from one point of a sweep to the next
_SAFE_DELAY_S = 200e-9  # 40 m of cable


def file_names(path: SignalPath) -> list[str]:
    """The names that a path's file may have, the most specific first."""
    element = ("x{}_y{}" if len(path.element) == 2 else "element{}").format(*path.element)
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
    *,
    coupling: str | Path | None = None,
    max_delay_s: float = Limits().max_delay_ns * 1e-9,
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
        gains = {path: gain_at(*sweep, carrier_hz, max_delay_s) for path, sweep in sweeps.items()}
        least = np.median([abs(entry.gain) for entry in gains.values()]) * 10 ** (
            DEAD_BELOW_DB / 20
        )
        for path, entry in gains.items():
            if abs(entry.gain) <= least:
                gains[path] = PathGain(0j, math.pi, dead=True)
        _require_unaliased(sweeps, gains, carrier_hz)
        measured = read_coupling(Path(coupling), grid, carrier_hz) if coupling else None
        points.append(
            Point(carrier_hz, gains, "touchstone", "missing", time.time(), antennas=measured)
        )
    return Table(grid, RadioState(points[0].carrier_hz), tuple(points))


def read_coupling(file: Path, grid: Grid, carrier_hz: float) -> Coupling:
    """Port n is the array's nth element. Matched loads see (I - S)/2 of the open voltages."""
    frequencies_hz, parameters = _read(file)
    if (ports := parameters.shape[1]) not in (len(grid.all_elements), len(grid.elements)):
        raise InputError(f"{file}: has {ports} ports for {len(grid.all_elements)} elements")
    low = _bracket(file, frequencies_hz, carrier_hz)
    below, above = parameters[low : low + 2]
    part = (carrier_hz - frequencies_hz[low]) / np.diff(frequencies_hz)[low]
    if 0.0 < part < 1.0 and np.abs(above - below).max() > _LARGEST_COUPLING_STEP:
        raise InputError(
            f"{file}: the sweep is too coarse to interpolate. Add a point at the carrier."
        )
    elements = grid.all_elements if ports == len(grid.all_elements) else grid.elements
    return Coupling.of(elements, np.eye(ports) - (1 - part) * below - part * above)


def read_s21(file: Path) -> tuple[Floats, Complexes]:
    frequencies_hz, parameters = _read(file)
    return frequencies_hz, parameters[:, 1, 0]


def _read(file: Path) -> tuple[Floats, Complexes]:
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
        raise InputError(
            f"{file}: is not a readable Touchstone file of two or more ports: {error}"
        ) from error
    if len(s21) < 2 or not np.isfinite(parameters).all() or not (np.diff(frequencies_hz) > 0).all():
        raise InputError(f"{file}: needs finite values at two or more rising frequencies")
    return frequencies_hz, parameters


def _bracket(file: Path, frequencies_hz: Floats, carrier_hz: float) -> int:
    """The point that begins the step which holds the carrier."""
    if not frequencies_hz[0] <= carrier_hz <= frequencies_hz[-1]:
        raise InputError(
            f"{file}: covers {frequencies_hz[0] / 1e6:g} to {frequencies_hz[-1] / 1e6:g} MHz, "
            f"which leaves out the carrier of {carrier_hz / 1e6:g} MHz"
        )
    return int(np.searchsorted(frequencies_hz[1:-1], carrier_hz, "right"))


def gain_at(
    file: Path, frequencies_hz: Floats, s21: Complexes, carrier_hz: float, max_delay_s: float = 0.0
) -> PathGain:
    """A step between points shows the delay only modulo one over its width.

    A whole turn that all paths share does no harm. So the step must be under half a turn for
    `max_delay_s`, the most by which paths differ, unless a point lies on the carrier itself.
    """
    low = _bracket(file, frequencies_hz, carrier_hz)
    step_hz, distances_hz = np.diff(frequencies_hz)[low], np.abs(frequencies_hz - carrier_hz)
    if step_hz * max_delay_s > 0.5 * (1.0 + 1e-9):
        if same_carrier(frequencies_hz[distances_hz.argmin()], carrier_hz):
            return PathGain(complex(s21[distances_hz.argmin()]), _CONNECTOR_REPEATABILITY_RAD)
        raise _too_coarse(file, step_hz, 0.25 / max_delay_s)
    lag_turns = -cmath.phase(s21[low + 1] * s21[low].conjugate()) / math.tau
    delay_s = ((lag_turns - _LEAST_LAG_TURNS) % 1.0 + _LEAST_LAG_TURNS) / step_hz
    offsets_hz = frequencies_hz - carrier_hz
    phases = np.unwrap(np.angle(s21 * np.exp(1j * math.tau * delay_s * offsets_hz)))
    near = distances_hz <= max(0.1 * carrier_hz, distances_hz[low : low + 2].max())
    delay_s -= np.polyfit(offsets_hz[near], phases[near], 1)[0] / math.tau
    magnitude, phase = (np.interp(0.0, offsets_hz, part) for part in (abs(s21), phases))
    return PathGain(
        cmath.rect(magnitude, phase), _CONNECTOR_REPEATABILITY_RAD, False, float(delay_s)
    )


def _require_unaliased(
    sweeps: dict[SignalPath, tuple[Path, Floats, Complexes]],
    gains: dict[SignalPath, PathGain],
    carrier_hz: float,
) -> None:
    """Paths whose lags are far apart, or that were swept at other points, may differ by a turn."""
    delays_s = {path: entry.delay_s for path, entry in gains.items() if entry.delay_s is not None}
    steps = {}
    for path in delays_s:
        file, frequencies_hz, _ = sweeps[path]
        low = _bracket(file, frequencies_hz, carrier_hz)
        steps[path] = (frequencies_hz[low + 1] - frequencies_hz[low], frequencies_hz[low])
    for path, (step_hz, _) in steps.items():
        apart_s = abs(delays_s[path] - float(np.median(list(delays_s.values()))))
        if step_hz * apart_s > _SAFE_SPREAD_TURNS:
            raise _too_coarse(sweeps[path][0], step_hz, step_hz / 4)
        if step_hz * _SAFE_DELAY_S > 1.0 and len(set(steps.values())) > 1:
            raise _too_coarse(sweeps[path][0], step_hz, 1.0 / _SAFE_DELAY_S)


def _too_coarse(file: Path, step_hz: float, wanted_hz: float) -> InputError:
    return InputError(
        f"{file}: the sweep is too coarse. Its step of {step_hz / 1e6:.3g} MHz cannot show how "
        "many turns of phase lie between points. Sweep all paths alike, in steps of at most "
        f"{wanted_hz / 1e6:.3g} MHz."
    )
