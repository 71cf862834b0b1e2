"""Trees of switches for a new rig, and the controllers that drive them."""

from dataclasses import dataclass, replace
from typing import Any, get_args

from drivers.array.geometry import Grid
from drivers.array.layouts import THROWS, Layout, standard_wiring
from drivers.array.wiring import PORTS_PER_SWITCH, SignalPath, Wiring
from drivers.support.errors import InputError
from drivers.switches.pins import default_pins
from drivers.switches.presets import Preset, preset_for
from drivers.switches.settings import GPO_PINS, Dialect

DIALECTS = ("mock", *get_args(Dialect))
_GPO_THROWS = 4  # two levels of these use the four pins
_OFFSET_STEP = 10_000  # above any model's own channels
_SHORT_OFFSET_STEP = 1000


@dataclass(frozen=True)
class Cabling:
    """`units` has the `channel_offset` of each controller, and `pins` each switch's own."""

    wiring: Wiring
    preset: Preset | None
    units: list[int]
    pins: dict[int, list[int]]


def cabling_for(grid: Grid, layout: Layout, receivers: int, inject: bool, switch: str) -> Cabling:
    """`switch` is a dialect or a model. As many units of a model are used as the trees need."""
    if switch in DIALECTS:
        throws = _GPO_THROWS if switch == "pluto_gpo" else THROWS
        wiring = standard_wiring(grid, layout, receivers, inject, throws)
        pins = default_pins(wiring, (throws - 1).bit_length())
        numbers = {number: list(switch.pins) for number, switch in pins.items()}
        if switch == "pluto_gpo" and max(map(max, numbers.values()), default=0) >= GPO_PINS:
            raise InputError(
                f"the radio's {GPO_PINS} GPO pins choose among at most {2**GPO_PINS} elements. "
                "Try --size 4 or smaller, with the reference layout."
            )
        return Cabling(wiring, None, [0], numbers)
    try:
        preset = preset_for(switch)
    except ValueError as error:
        raise InputError(
            f"the switch must be one of {', '.join(DIALECTS)} or a model: {error}"
        ) from error
    wiring = standard_wiring(grid, layout, receivers, inject, preset.throws)
    step = _SHORT_OFFSET_STEP if max(preset.pole_of) < _SHORT_OFFSET_STEP else _OFFSET_STEP

    def renumbered(path: SignalPath) -> SignalPath:
        places = (divmod(channel - PORTS_PER_SWITCH, PORTS_PER_SWITCH) for channel in path.channels)
        own = (
            n // preset.switches * step + preset.channel(n % preset.switches + 1, port)
            for n, port in places
        )
        return path._replace(channels=tuple(own))

    wiring = replace(
        wiring,
        paths=tuple(map(renumbered, wiring.paths)),
        spare=tuple(map(renumbered, wiring.spare)),
    )
    return Cabling(
        wiring, preset, sorted({channel // step * step for channel in wiring.channels}), {}
    )


def unit_facts(cabling: Cabling, port: str | None) -> list[dict[str, Any]]:
    """Example ports, all different, of which the first is the user's if given."""
    example = cabling.preset.port if cabling.preset else "/dev/ttyUSB0"
    return [
        {
            "offset": offset,
            "port": example.replace("{n}", str(n + 1)).replace("USB0", f"USB{n}"),
            "given": None if n else port,
        }
        for n, offset in enumerate(cabling.units)
    ]
