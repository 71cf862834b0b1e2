"""Check a rig piece by piece, in the order in which the pieces depend on each other."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from statistics import median
from typing import Any, Literal

import numpy as np

from calibration.correction import Correction, usable_point
from calibration.look import dead_paths, path_levels_db
from drivers.adi.link import load_pyadi
from drivers.adi.models import MODELS
from drivers.array.geometry import Element, name_elements
from drivers.array.packing import link_paths, order_for_few_moves
from drivers.dwell import Dwell, DwellPlan, RadioState
from drivers.frontend import SwitchedFrontEnd
from drivers.pilot.matched_filter import MatchedFilter
from drivers.pilot.reading import Reading, detected
from drivers.pilot.waveform import DC_GUARD_HZ
from drivers.protocols import Device
from drivers.support.errors import HardwareError, HilError, InputError, NoSignalError
from hil.bench.calibrating import read_either_way
from hil.bench.devices import build_devices
from hil.control.acquisition import SCAN
from hil.rig.rig import Rig
from hil.selection.model import hub_of

Status = Literal["ok", "warning", "failed"]
WEAK_BELOW_DB = -8.0
_SAMPLES = 8192
_LOW_SNR_DB = -10.0


@dataclass(frozen=True)
class Check:
    """`detail` gives the remedy for anything that is not ok."""

    name: str
    status: Status
    detail: str
    exit_status: int = 0
    facts: dict[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        return {"check": self.name, "status": self.status, "detail": self.detail, **self.facts}


def diagnose(rig: Rig) -> Iterator[Check]:
    """Yield each check as it is made, and stop after the first that fails."""
    with ExitStack() as opened:
        for name, step in _Doctor(rig, opened).steps():
            try:
                check = step()
            except HilError as error:
                check = Check(name, "failed", str(error), error.exit_status)
            yield check
            if check.status == "failed":
                return


class _Doctor:
    def __init__(self, rig: Rig, opened: ExitStack) -> None:
        self._rig = rig
        self._settings, self._wiring = rig.live()
        self._opened = opened
        self._devices = build_devices(rig)
        self._state = RadioState(self._settings.carrier_hz)
        self._readings: list[Reading] = []

    def steps(self) -> list[tuple[str, Callable[[], Check]]]:
        names = ("libraries", "radio", "switch", "pilot", "elements", "calibration")
        return [(name, getattr(self, f"_{name}")) for name in names]

    def _open(self, device: Device | None) -> None:
        if device is not None:
            self._opened.callback(device.close)
            device.open()

    def _libraries(self) -> Check:
        if self._settings.driver not in MODELS:
            return Check("libraries", "ok", "the mock needs none")
        return Check("libraries", "ok", f"pyadi-iio {load_pyadi().__version__} found libiio 0.x")

    def _radio(self) -> Check:
        self._open(self._devices.lock)
        self._open(self._devices.radio)
        self._devices.radio.capture(_SAMPLES)
        state = self._state = self._devices.radio.state()
        return Check(
            "radio",
            "ok",
            f"{self._settings.driver}, serial {state.serial}, {state.carrier_hz / 1e6:.3f} MHz, "
            f"{(state.sample_rate_hz or 0) / 1e6:.3f} MS/s, gains {list(state.gains_db or ())} dB",
        )

    def _switch(self) -> Check:
        switch, settings = self._devices.switch, self._rig.settings.switch
        if switch is None or settings is None:
            return Check("switch", "ok", "none: every cable is fixed")
        self._open(switch)
        for path in {path.receiver: path for path in self._wiring.paths}.values():
            switch.select(frozenset(path.channels))
        return Check(
            "switch", "ok", f"{settings.driver} on {settings.port or 'the mock'} takes commands"
        )

    def _pilot(self) -> Check:
        self._open(self._devices.transmitter)
        pilot, state = self._rig.settings.pilot, self._state
        groups = order_for_few_moves(link_paths(self._wiring, hub_of(self._rig.grid, self._wiring)))
        front_end = SwitchedFrontEnd(self._wiring, self._devices.radio, self._devices.switch)
        dwells = front_end.capture([DwellPlan(group, _SAMPLES) for group in groups], SCAN)
        if any("clipped" in dwell.flags for dwell in dwells):
            raise HardwareError("the converters clip. Lower radio.gain_db or the source's power.")
        self._readings, conjugated = read_either_way(pilot, state, dwells)
        if conjugated:
            raise InputError(
                "the pilot's spectrum is mirrored: the IQ is conjugated, or pilot.offset_hz has "
                "the wrong sign."
            )
        live = [
            r
            for r in self._readings
            if r.leading > 50.0 * r.snapshots**0.5 * r.noise + r.snapshots * r.noise
        ]
        if not live:
            raise NoSignalError(self._why_no_pilot(dwells))
        power = median(r.energy / (r.samples * len(r.paths)) for r in live)
        facts = {
            "level_dbfs": 10.0 * math.log10(power),
            "snr_db": 10.0 * math.log10(power / median(r.noise for r in live)),
        }
        detail = f"{facts['level_dbfs']:.1f} dBFS, SNR {facts['snr_db']:.1f} dB per sample"
        if pilot.kind == "tone":
            found_hz = facts["offset_hz"] = median(r.offset_hz or 0.0 for r in live)
            detail += (
                f", at {found_hz / 1e3:+.2f} kHz ({found_hz - pilot.offset_hz:+.0f} Hz from "
                "nominal)"
            )
            if abs(found_hz) < DC_GUARD_HZ:
                raise InputError(
                    f"{detail}: too near DC. Retune the source or move pilot.offset_hz."
                )
        if facts["snr_db"] < _LOW_SNR_DB:
            return Check(
                "pilot",
                "warning",
                f"{detail}. Raise the source's power or the sample counts.",
                0,
                facts,
            )
        return Check("pilot", "ok", detail, 0, facts)

    def _why_no_pilot(self, dwells: list[Dwell]) -> str:
        pilot = self._rig.settings.pilot
        if pilot.kind == "tone":
            anywhere = pilot.model_copy(update={"search_hz": self._state.sample_rate_hz})
            if detected(readings := MatchedFilter(anywhere, self._state).read(dwells)):
                found_hz = median(reading.offset_hz or 0.0 for reading in readings)
                return (
                    f"the only tone is at {found_hz / 1e3:+.1f} kHz, not near "
                    f"{pilot.offset_hz / 1e3:+.1f} "
                    "kHz. Retune the source, or change pilot.offset_hz or pilot.search_hz."
                )
        level_dbfs = 10.0 * math.log10(max(float(np.mean(np.abs(dwells[0].samples) ** 2)), 1e-20))
        return (
            f"there is only noise, at {level_dbfs:.0f} dBFS. Turn the source on and check its "
            "frequency."
        )

    def _elements(self) -> Check:
        levels = path_levels_db(self._readings, self._state)
        dead = {path.element for path in dead_paths(self._readings, self._state)}
        if not detected(self._readings):
            # Only one receiver hears the pilot, so the median is no guide.
            top_db = max(levels.values())
            levels = {path: level - top_db for path, level in levels.items()}
            dead |= {path.element for path, level in levels.items() if level < WEAK_BELOW_DB}
        worst: dict[Element, float] = {}
        for path, level in levels.items():
            worst[path.element] = min(level, worst.get(path.element, math.inf))
        weak = {element for element, level in worst.items() if level < WEAK_BELOW_DB} - dead
        facts = {
            "levels_db": [[*e, worst[e]] for e in sorted(worst)],
            "dead": sorted(dead),
            "weak": sorted(weak),
        }
        problems = [
            f"{kind}: {name_elements(sorted(found))}."
            for kind, found in (("dead", dead), ("weak", weak))
            if found
        ]
        if not problems:
            return Check(
                "elements",
                "ok",
                f"all {len(worst)} are within {-WEAK_BELOW_DB:g} dB of the median",
                0,
                facts,
            )
        detail = (
            " ".join(problems)
            + " Check those cables and switch ports, or list them under array.disabled."
        )
        return Check(
            "elements",
            "failed" if dead else "warning",
            detail,
            HardwareError.exit_status * bool(dead),
            facts,
        )

    def _calibration(self) -> Check:
        """Never a failure: a rig is checked before it is calibrated."""
        rig, limits = self._rig, self._rig.settings.calibration_limits
        try:
            if (table := rig.table()) is None:
                return Check("calibration", "ok", "none, as the rig file states")
            point = usable_point(table, rig.grid, self._wiring.paths, self._state, limits)
        except InputError as error:
            return Check("calibration", "warning", str(error))
        offsets: dict[int, complex] | None = {} if rig.injection else None
        if flags := Correction(point, offsets, limits).flags(self._state, time.time()):
            return Check(
                "calibration", "warning", f"{', '.join(flags)}. Run `hil calibrate` again."
            )
        return Check(
            "calibration", "ok", f"the {point.routine.replace('_', ' ')} table fits the rig"
        )
