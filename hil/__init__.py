"""Angle of arrival on switched antenna arrays, with Cramér-Rao antenna selection.

The names in `__all__` are the public interface. They load on first use, so that `import hil` and
the command line start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "calibration.storage": ("load_table", "save_table"),
    "calibration.touchstone": ("table_from_touchstone",),
    "drivers.dwell": ("RadioState",),
    "drivers.errors": ("HardwareError", "HilError", "InputError", "NoSignalError"),
    "drivers.geometry": ("Direction",),
    "drivers.protocols": ("Radio", "Switch"),
    "hil.acquisition": ("Acquisition",),
    "hil.calibrating": (
        "calibrate",
        "look_from_recording",
        "refresh_table",
        "take_look",
        "verify_wiring",
    ),
    "hil.campaign.runner": ("run_campaign",),
    "hil.doctor": ("diagnose",),
    "hil.emulation": ("Emulator",),
    "hil.estimation.bearing": ("Bearing",),
    "hil.estimation.direct": ("estimate_direction",),
    "hil.offline": ("estimate_recording", "replay"),
    "hil.paper.figures": ("reproduce",),
    "hil.rig": ("Rig", "load_rig"),
    "hil.rig_selection": ("select_for_rig",),
    "hil.scaffold": ("init_rig",),
    "hil.selection.methods": ("select",),
    "hil.testbed": ("Testbed",),
}

if TYPE_CHECKING:
    from calibration.storage import load_table, save_table
    from calibration.touchstone import table_from_touchstone
    from drivers.dwell import RadioState
    from drivers.errors import HardwareError, HilError, InputError, NoSignalError
    from drivers.geometry import Direction
    from drivers.protocols import Radio, Switch
    from hil.acquisition import Acquisition
    from hil.calibrating import (
        calibrate,
        look_from_recording,
        refresh_table,
        take_look,
        verify_wiring,
    )
    from hil.campaign.runner import run_campaign
    from hil.doctor import diagnose
    from hil.emulation import Emulator
    from hil.estimation.bearing import Bearing
    from hil.estimation.direct import estimate_direction
    from hil.offline import estimate_recording, replay
    from hil.paper.figures import reproduce
    from hil.rig import Rig, load_rig
    from hil.rig_selection import select_for_rig
    from hil.scaffold import init_rig
    from hil.selection.methods import select
    from hil.testbed import Testbed

__all__ = [
    "Acquisition",
    "Bearing",
    "Direction",
    "Emulator",
    "HardwareError",
    "HilError",
    "InputError",
    "NoSignalError",
    "Radio",
    "RadioState",
    "Rig",
    "Switch",
    "Testbed",
    "calibrate",
    "diagnose",
    "estimate_direction",
    "estimate_recording",
    "init_rig",
    "load_rig",
    "load_table",
    "look_from_recording",
    "refresh_table",
    "replay",
    "reproduce",
    "run_campaign",
    "save_table",
    "select",
    "select_for_rig",
    "table_from_touchstone",
    "take_look",
    "verify_wiring",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(module), name)
            return globals()[name]
    raise AttributeError(f"module 'hil' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
