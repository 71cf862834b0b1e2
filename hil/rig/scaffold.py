"""Write a new rig file, its wiring table and a first campaign."""

import json
import math
import tempfile
from importlib.resources import files
from pathlib import Path
from typing import cast, get_args

from drivers.adi.models import MODELS
from drivers.array.free_array import MAX_ELEMENTS, FreeArray, read_positions
from drivers.array.free_array import circle as circle_of
from drivers.array.geometry import MAX_SIDE, SPEED_OF_LIGHT_M_S, Grid
from drivers.array.layouts import Layout
from drivers.array.wiring_table import format_wiring
from drivers.support.errors import InputError
from drivers.support.files import make_folder, write_failure, write_new
from drivers.support.templating import render
from drivers.switches.pins import PIN_NAMES
from hil.rig.controllers import cabling_for, unit_facts
from hil.rig.rig import load_rig

# The simulated source is 29 kHz off at most, which leaves room for several pilots 70 kHz apart.
_CRYSTAL_PPM, _CRYSTAL_CARRIER_HZ = 12.0, 2.4e9
_CIRCLE_SPACING = 0.8  # of half a wavelength, which leaves a margin against false peaks


def init_rig(
    folder: str | Path = ".",
    *,
    radio: str = "pluto",
    switch: str | None = None,
    size: tuple[int, int] = (7, 7),
    layout: str | None = None,
    carrier_hz: float = 2.4e9,
    uri: str | None = None,
    port: str | None = None,
    circle: int | None = None,
    positions: str | Path | None = None,
    polar_deg: float | None = None,
    positioner: str | None = None,
    site: bool = False,
) -> list[Path]:
    """Return the files written, the rig file first. Nothing is ever overwritten.

    A `circle` of so many elements, or a table of `positions`, takes the place of the grid.
    A `size` such as (8, 1) is a line. `polar_deg` is that of every source, where it is known.
    `positioner` is the driver of a turntable, or for a line of a pan. With `site`, a site file
    places four such rigs in a room.
    """
    receivers = len(MODELS[radio].channels) if radio in MODELS else 4 if layout == "banks" else 2
    layout = layout or {1: "single", 2: "reference"}.get(receivers, "banks")
    switch = switch or (
        "sequencer" if layout == "single" else "mock" if radio == "mock" else "scpi"
    )
    for name, value, known in (
        ("radio", radio, ("mock", *MODELS)),
        ("layout", layout, get_args(Layout)),
    ):
        if value not in known:
            raise InputError(f"the {name} must be one of {', '.join(known)}, not {value!r}")
    if min(size) < 1 or not 2 <= max(size) <= MAX_SIDE:
        raise InputError(
            f"each side of the array must have from 2 to {MAX_SIDE} elements; a line is such as 8x1"
        )
    several_chips = radio in MODELS and len(MODELS[radio].chips) > 1
    spacing_mm = math.floor(5e3 * SPEED_OF_LIGHT_M_S / carrier_hz) / 10
    grid, geometry = _geometry(size, circle, positions, spacing_mm)
    cabling = cabling_for(grid, cast(Layout, layout), receivers, several_chips, switch)
    wiring = cabling.wiring
    elements = len(grid.elements)
    facts = {
        "radio": radio,
        "switch": switch if wiring.channels else None,
        "size": size,
        "layout": layout,
        "carrier": f"{carrier_hz / 1e9:.9g} GHz",
        "spacing_mm": spacing_mm,
        "geometry": geometry,
        "is_line": grid.line_azimuth_deg is not None,
        "is_circle": circle is not None,
        "polar_deg": polar_deg,
        "positioner": positioner,
        "elements": elements,
        "rate_mhz": 122.88 if radio == "adrv9009" else 2.5,
        "uri": uri and json.dumps(uri),
        "model": cabling.preset and json.dumps(switch.upper()),
        "units": unit_facts(cabling, port and json.dumps(port)),
        "preliminary_count": min(5, elements),
        "main_count": min(13, elements, max(4, elements // 2 + 1)),
        "injection": [list(path.channels) for path in wiring.spare],
        "crystal_ppm": round(_CRYSTAL_PPM * min(1.0, _CRYSTAL_CARRIER_HZ / carrier_hz), 1),
        "gpio": cabling.pins,
    }
    texts = {
        "rig.yaml": render("hil.rig", "rig.yaml.j2", **facts),
        "wiring.csv": format_wiring(wiring.paths),
        "campaign.yaml": render("hil.rig", "campaign.yaml.j2", **facts),
    }
    if site:
        texts["site.yaml"] = render("hil.rig", "site.yaml.j2")
    if positions and isinstance(grid, FreeArray):
        places = (f"{n},{1e3 * x:.4f},{1e3 * y:.4f}\n" for n, (x, y) in grid.sites)
        texts["elements.csv"] = "element,x_mm,y_mm\n" + "".join(places)
    if switch == "sequencer":
        texts["sequencer/sequencer.ino"] = (
            files("drivers.switches").joinpath("firmware/sequencer.ino").read_text()
        )
        rows = (
            f"{PIN_NAMES[pin]},{number},{bit}\n"
            for number, pins in cabling.pins.items()
            for bit, pin in enumerate(pins)
            if pin < len(PIN_NAMES)
        )
        texts["sequencer/pins.csv"] = "arduino_pin,switch,control_bit\n" + "".join(rows)
    with tempfile.TemporaryDirectory() as scratch:
        _write_all(Path(scratch), texts)
        try:
            load_rig(Path(scratch) / "rig.yaml")
        except InputError as error:
            raise InputError(
                f"these choices make no usable rig: {str(error).split(': ', 1)[1]}"
            ) from error
    return _write_all(Path(folder), texts)


def _geometry(
    size: tuple[int, int], count: int | None, positions: str | Path | None, spacing_mm: float
) -> tuple[Grid, str | None]:
    """The array, and its line in the rig file if it is no grid."""
    if count is not None and positions:
        raise InputError("give either a circle or positions, not both")
    if positions:
        return read_positions(Path(positions)), "positions: elements.csv"
    if count is None:
        return Grid(size, (1.0, 1.0)), None
    if not 3 <= count <= MAX_ELEMENTS:
        raise InputError(f"a circle takes from 3 to {MAX_ELEMENTS} elements, not {count}")
    radius_mm = round(_CIRCLE_SPACING * spacing_mm / (2.0 * math.sin(math.pi / count)), 1)
    return circle_of(count, radius_mm / 1e3), f"circle: {{count: {count}, radius_mm: {radius_mm}}}"


def _write_all(folder: Path, texts: dict[str, str]) -> list[Path]:
    paths = [folder / name for name in texts]
    for path in paths:
        if path.exists():
            raise InputError(f"{path}: already exists. Choose another folder, or move it away.")
    for path, text in zip(paths, texts.values(), strict=True):
        make_folder(path.parent)
        try:
            write_new(path, text.encode())
        except OSError as error:
            raise write_failure(path, error) from error
    return paths
