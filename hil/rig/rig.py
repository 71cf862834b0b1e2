"""A rig file and its wiring table, checked against each other."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from calibration.storage import load_table
from calibration.table import Table
from drivers.adi.settings import RadioSettings
from drivers.array.geometry import Grid
from drivers.array.wiring import PathGroup, SignalPath, Wiring, channels_of, fixed_cables
from drivers.array.wiring_table import read_wiring
from drivers.support.errors import InputError
from drivers.switches.control_lines import ControlLines, control_lines
from drivers.switches.settings import poles_of
from hil.rig import checks
from hil.rig.settings import RigSettings
from hil.rig.yaml_file import Document, read_document

# Stands in where a rig without a radio is used with no recording to give the carrier.
NOMINAL_CARRIER_HZ = 2.4e9


@dataclass(frozen=True)
class Rig:
    """`injection` holds the refresh routes. `calibration` is a table, its file, or None."""

    path: Path
    text: str
    settings: RigSettings
    grid: Grid
    wiring: Wiring | None
    injection: PathGroup
    calibration: Path | Table | None
    calibration_overridden: bool = False

    def grid_at(self, carrier_hz: float) -> Grid:
        """The grid for a recording. Only a rig with no radio lets it set the wavelength."""
        array = self.settings.array
        fixed = self.settings.radio or array.spacing_wavelengths is None
        return (
            self.grid if fixed else replace(array.grid(carrier_hz), polar_deg=self.grid.polar_deg)
        )

    def table(self) -> Table | None:
        """Its calibration table, read now if it is a file; None if it has none."""
        return (
            load_table(self.calibration) if isinstance(self.calibration, Path) else self.calibration
        )

    def live(self) -> tuple[RadioSettings, Wiring]:
        """Its radio and wiring, or an InputError if it can only read recordings."""
        if self.settings.radio is None or self.wiring is None:
            raise InputError(
                f"{self.path}: has no radio, so it can only read recordings. Add radio and wiring, "
                "or give recordings with --replay."
            )
        return self.settings.radio, self.wiring

    @property
    def carriers_hz(self) -> list[float]:
        """Where it measures."""
        return self.settings.acquisition.carriers_hz(self.live()[0].carrier_hz)

    def with_calibration(self, calibration: str | Path | Table | None) -> "Rig":
        """Use another table, or None or "none" for no calibration."""
        if isinstance(calibration, str):
            calibration = None if calibration.lower() == "none" else Path(calibration)
        return replace(self, calibration=calibration, calibration_overridden=True)

    def at_carrier(self, carrier_hz: float) -> "Rig":
        """Retuned, with the antennas staying where they are."""
        spacing = {
            "spacing_mm": [1e3 * pitch for pitch in self.grid.pitch_m],
            "spacing_wavelengths": None,
        }
        return self.with_settings(
            radio={"carrier_hz": carrier_hz}, array=spacing if self.settings.array.size else {}
        )

    def with_settings(self, **sections: Any) -> "Rig":
        """Change keys as if the file had been edited: `rig.with_settings(mock={"snr_db": 0})`."""
        content = _merged(self.settings.model_dump(exclude_unset=True), sections)
        changed = _assemble(self.path, Document(str(self.path), self.text, content, {}))
        if self.calibration_overridden and "calibration" not in sections:
            return changed.with_calibration(self.calibration)
        return changed


def load_rig(path: str | Path) -> Rig:
    """Read and check a rig file. Nothing is opened, and the calibration table need not exist."""
    return _assemble(Path(path), read_document(Path(path)))


def control_lines_of(rig: Rig) -> list[ControlLines]:
    """The wires that choose its switches' ports, where it has any."""
    return control_lines(rig.settings.controllers, rig.wiring) if rig.wiring else []


def beside(file: Path, name: str) -> Path:
    """A path written in a file, relative to that file, in either kind of slash."""
    path = Path(name.replace("\\", "/"))
    return file.parent / (path.expanduser() if name.startswith("~/") else path)


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _merged(base[key], value) if nested else value
    return merged


def _assemble(path: Path, document: Document) -> Rig:
    settings = document.parse(RigSettings)
    carrier_hz = settings.radio.carrier_hz if settings.radio else NOMINAL_CARRIER_HZ
    grid = settings.array.grid(carrier_hz, beside(path, settings.array.positions or ""))
    grid = replace(grid, polar_deg=settings.acquisition.polar_deg)
    checks.check_array(document, settings, grid)
    wiring = None
    injection: PathGroup = ()
    if settings.wiring is not None:
        wiring = read_wiring(
            beside(path, settings.wiring),
            grid,
            partial(poles_of, settings.controllers),
            any(own.sequencing for own in settings.controllers),
        )
    elif settings.array.size is None:
        wiring = fixed_cables(grid, grid.all_elements)
        wiring = wiring.without({row for row in wiring.paths if row.element in grid.disabled})
    if settings.radio is not None:
        if wiring is None:
            raise InputError(
                f"{document.where('wiring')}: is missing. A rig with a radio needs its table."
            )
        wiring, injection = _with_injection(document, settings, grid, wiring)
        checks.check_radio(document, settings, settings.radio, wiring)
        checks.check_switch(document, settings, settings.radio, wiring)
        checks.check_hops(document, settings, settings.radio)
    checks.check_positioner(document, settings)
    checks.check_pilots(document, settings, grid, wiring)
    uncalibrated = settings.calibration.lower() == "none"
    calibration = None if uncalibrated else beside(path, settings.calibration)
    return Rig(path, document.text, settings, grid, wiring, injection, calibration)


def _with_injection(
    document: Document, settings: RigSettings, grid: Grid, wiring: Wiring
) -> tuple[Wiring, PathGroup]:
    if settings.refresh is None:
        return wiring, ()
    where, routes = document.where("refresh", "channels"), settings.refresh.channels
    if len(routes) != wiring.receiver_count:
        raise InputError(
            f"{where}: lists {len(routes)} routes for {wiring.receiver_count} receivers"
        )
    injection = tuple(
        SignalPath(grid.reference, receiver, tuple(sorted(set(route))))
        for receiver, route in enumerate(routes)
    )
    wired = {(path.receiver, path.channels) for path in wiring.paths + wiring.spare}
    if any((path.receiver, path.channels) in wired for path in injection):
        raise InputError(f"{where}: a route is already an element's in the wiring table")
    wiring = replace(wiring, spare=wiring.spare + injection).with_poles(
        partial(poles_of, settings.controllers)
    )
    if conflict := wiring.conflict(channels_of(injection)):
        raise InputError(f"{where}: {conflict}")
    return wiring, injection
