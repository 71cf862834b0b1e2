"""A scan of a source whose direction is known, and the checks that it is fit to calibrate on."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from calibration.correction import Correction, ReceiverOffsets
from calibration.solver import Sighting, solve_gains
from calibration.table import PathGain
from drivers.array.geometry import Direction, Grid, name_elements
from drivers.array.response import wave_from
from drivers.array.wiring import SignalPath
from drivers.dwell import RadioState
from drivers.pilot.cfar import noise_ceiling
from drivers.pilot.reading import Reading
from drivers.support.errors import InputError, NoSignalError

DEAD_BELOW_DB = -20.0
_LEAST_PATH_SNR = 30.0  # after integration: a phase good to about 7°


@dataclass(frozen=True)
class Look:
    """No `source` means one signal in phase on every path, as from a splitter.

    `offsets` are the receivers' offsets measured by injection on the same connection. If the
    pilot was found only in the `conjugated` samples, the readings are of those. `flags` are
    the detection's, `refusal` says what was heard if no pilot was proven, and `notes` are doubts
    that do not stop a calibration. A refusal starts with the `origin`, which names its file.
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
    origin: str = ""
    hops: int = 1  # how many carriers shared the scan

    def at_each_carrier(self) -> list["Look"]:
        hops = max(self.hops, 1 + len(self.other_hops))
        return [
            replace(own, source=self.source, other_hops=(), hops=hops)
            for own in (self, *self.other_hops)
        ]

    def sightings(self, grid: Grid, known: Correction | None = None) -> list[Sighting]:
        """With what each channel should show: the wave through the `known` antennas and gains."""
        known, carrier_hz = known or Correction(offsets=self.offsets), self.radio.carrier_hz
        antennas = known.antennas_at(carrier_hz)
        heard = {path.element for reading in self.readings for path in reading.paths}
        elements = list(heard.intersection(antennas.elements) if antennas else heard)
        wave = wave_from(self.source, grid, elements, carrier_hz, antennas)
        shown = dict(zip(elements, wave.tolist(), strict=True))
        return [
            Sighting(
                reading,
                np.array(
                    [
                        (known.gain_of(p).gain or 1.0) * shown.get(p.element, 1.0)
                        for p in reading.paths
                    ]
                ),
            )
            for reading in self.readings
        ]

    def phasors(self, grid: Grid, dead: Collection[SignalPath]) -> dict[SignalPath, PathGain]:
        """What each working path showed, up to a common factor."""
        sightings = replace(self, source=None).sightings(grid)
        return solve_gains(sightings, lambda path: None if path in dead else path).gains


def require_clean(look: Look) -> None:
    """Refuse a clipped signal, noise, and a pilot that was there for only part of the scan."""
    readings = look.readings
    if any("clipped" in reading.flags for reading in readings):
        raise InputError(
            f"{look.origin}the signal is clipped, which bends its phase. Lower the source's "
            "power or radio.gain_db, then calibrate again."
        )
    if (
        look.refusal is not None
        or look.hops * median(_path_snrs(readings).values()) < _LEAST_PATH_SNR
    ):
        raise NoSignalError(
            f"{look.origin}the pilot is missing or too weak to calibrate on. Check the source and "
            "the reference element with `hil doctor`, or take more samples."
            + (f" In the scan, {look.refusal}" if look.refusal else "")
        )
    if "pilot_near_dc" in look.flags:
        raise InputError(
            f"{look.origin}the pilot arrives too near DC to calibrate on. Move pilot.offset_hz."
        )
    heard = {path for reading in readings if _has_pilot(reading) for path in reading.paths}
    heard -= dead_paths(readings)
    for reading in readings:
        if not _has_pilot(reading) and heard.intersection(reading.paths):
            elements = name_elements(path.element for path in reading.paths)
            raise NoSignalError(
                f"{look.origin}the pilot dropped out or was drowned while {elements} were sampled. "
                "Keep the source on and the band quiet, and calibrate again."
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
