"""A scan of a source whose direction is known, and the checks that it is fit to calibrate on."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from calibration.correction import Correction, ReceiverOffsets
from calibration.solver import Sighting
from calibration.table import Coupling
from drivers.array.geometry import Direction, Grid, name_elements, wavenumber_rad_m
from drivers.array.wiring import SignalPath
from drivers.dwell import RadioState
from drivers.pilot.cfar import noise_ceiling
from drivers.pilot.reading import Reading
from drivers.support.errors import InputError, NoSignalError
from drivers.support.numpy_types import Complexes, Floats

DEAD_BELOW_DB = -20.0
_LEAST_PATH_SNR = 30.0  # after integration: a phase good to about 7°


@dataclass(frozen=True)
class Look:
    """No `source` means one signal in phase on every path, as from a splitter.

    `offsets` are the receivers' offsets measured by injection on the same connection. If the
    pilot was found only in the `conjugated` samples, the readings are of those. `flags` are
    the detection's, `refusal` says what was heard if no pilot was proven, and `notes` are doubts
    that do not stop a calibration.
    """

    source: Direction | None
    readings: Sequence[Reading]
    radio: RadioState
    unix_time_s: float | None = None
    offsets: ReceiverOffsets | None = None
    conjugated: bool = False
    flags: tuple[str, ...] = ()
    refusal: str | None = None
    notes: tuple[str, ...] = ()
    other_hops: tuple["Look", ...] = ()

    def at_each_carrier(self) -> list["Look"]:
        return [
            replace(self, other_hops=()),
            *(replace(o, source=self.source) for o in self.other_hops),
        ]

    def sightings(
        self, grid: Grid, known: Correction | None = None, coupling: Coupling | None = None
    ) -> list[Sighting]:
        known = known or Correction(offsets=self.offsets)
        coupling, coupled = coupling or known.coupling, {}
        if coupling is not None and self.source is not None:
            free = wavefront(
                grid.positions_m(coupling.elements), self.source, self.radio.carrier_hz
            )
            coupled = dict(zip(coupling.elements, coupling.matrix @ free, strict=True))
        sightings = []
        for reading in self.readings:
            elements = [path.element for path in reading.paths]
            gains = np.array([known.gain_of(path).gain or 1.0 for path in reading.paths])
            free = wavefront(grid.positions_m(elements), self.source, self.radio.carrier_hz)
            wave = [coupled.get(element, own) for element, own in zip(elements, free, strict=True)]
            sightings.append(Sighting(reading, gains * wave))
        return sightings


def wavefront(positions_m: Floats, source: Direction | None, carrier_hz: float) -> Complexes:
    if source is None:
        return np.ones(len(positions_m), dtype=complex)
    along_m = positions_m @ source.unit_vector[:2]
    if source.range_m is None:
        return np.exp(1j * wavenumber_rad_m(carrier_hz) * along_m)
    radii_m2 = (positions_m**2).sum(axis=1)
    if source.range_m**2 <= radii_m2.max():
        raise InputError(
            f"a range of {source.range_m:g} m lies within the array. Give it in metres."
        )
    distances_m = np.sqrt(source.range_m**2 - 2.0 * source.range_m * along_m + radii_m2)
    leads_rad = wavenumber_rad_m(carrier_hz) * (source.range_m - distances_m)
    return np.asarray(source.range_m / distances_m * np.exp(1j * leads_rad))


def require_clean(look: Look) -> None:
    """Refuse a clipped signal, noise, and a pilot that was there for only part of the scan."""
    readings = look.readings
    if any("clipped" in reading.flags for reading in readings):
        raise InputError(
            "the signal is clipped, which bends its phase. Lower the source's power or "
            "radio.gain_db, then calibrate again."
        )
    if look.refusal is not None or median(_path_snrs(readings).values()) < _LEAST_PATH_SNR:
        raise NoSignalError(
            "the pilot is missing or too weak to calibrate on. Check the source and the reference "
            "element with `hil doctor`, or take more samples."
            + (f" In the scan, {look.refusal}" if look.refusal else "")
        )
    if "pilot_near_dc" in look.flags:
        raise InputError("the pilot arrives too near DC to calibrate on. Move pilot.offset_hz.")
    heard = {path for reading in readings if _has_pilot(reading) for path in reading.paths}
    heard -= dead_paths(readings)
    for reading in readings:
        if not _has_pilot(reading) and heard.intersection(reading.paths):
            elements = name_elements(path.element for path in reading.paths)
            raise NoSignalError(
                f"the pilot dropped out or was drowned while {elements} were sampled. Keep the "
                "source on and the band quiet, and calibrate again."
            )


def path_levels_db(
    readings: Sequence[Reading], radio: RadioState | None = None
) -> dict[SignalPath, float]:
    """Each path's pilot power over the median path's, with unequal receiver gains taken out."""
    powers = defaultdict(list)
    for reading in readings:
        for path, part in zip(reading.paths, reading.signature, strict=True):
            powers[path].append(reading.energy * abs(part) ** 2 / reading.samples)
    gains_db = dict(enumerate(radio.gains_db or ())) if radio else {}
    levels = {
        path: 10.0 * math.log10(max(median(values), 1e-30)) - gains_db.get(path.receiver, 0.0)
        for path, values in powers.items()
    }
    typical = sorted(levels.values())[len(levels) // 2]
    return {path: level - typical for path, level in levels.items()}


def dead_paths(readings: Sequence[Reading], radio: RadioState | None = None) -> set[SignalPath]:
    """Paths far below the rest, or lost in noise that the rest stand clear of."""
    snrs = _path_snrs(readings)
    floor = min(10.0, 0.1 * median(snrs.values()))
    levels = path_levels_db(readings, radio)
    return {path for path, level in levels.items() if level < DEAD_BELOW_DB or snrs[path] < floor}


def _has_pilot(reading: Reading) -> bool:
    least = noise_ceiling(len(reading.paths) + reading.snapshots)
    return reading.usable and bool(reading.leading / reading.noise > least)


def _path_snrs(readings: Sequence[Reading]) -> dict[SignalPath, float]:
    snrs: dict[SignalPath, float] = defaultdict(float)
    for reading in readings:
        snr = reading.energy / reading.noise
        for path, part in zip(reading.paths, reading.signature, strict=True):
            snrs[path] += snr * abs(part) ** 2 / (1.0 + reading.snapshots / snr)
    return snrs
