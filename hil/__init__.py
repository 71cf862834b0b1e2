"""Angle of arrival on switched antenna arrays, with Cramér-Rao antenna selection.

The names in `__all__` are the public interface. They load on first use, so that `import hil` and
the command line start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hil._packages import require_own_packages

__version__ = "0.2.0"

_HOMES = {
    "calibration.storage": ("load_table", "save_table"),
    "calibration.touchstone": ("table_from_touchstone",),
    "drivers.dwell": ("RadioState",),
    "drivers.support.errors": ("HardwareError", "HilError", "InputError", "NoSignalError"),
    "drivers.array.geometry": ("Direction",),
    "drivers.capture.protocols": ("Radio", "Switch"),
    "hil.control.acquisition": ("Acquisition",),
    "hil.bench.calibrating.looks": ("look_from_recording", "take_look"),
    "hil.bench.calibrating.tables": ("calibrate", "refresh_table", "verify_wiring"),
    "hil.experiments.campaign.runner": ("run_campaign",),
    "hil.bench.doctor.diagnosis": ("diagnose",),
    "hil.bench.emulation": ("Emulator",),
    "hil.estimation.bearing": ("Bearing",),
    "hil.estimation.direct": ("estimate_direction", "estimate_directions"),
    "hil.bench.playback": ("estimate_recording", "replay"),
    "hil.experiments.paper.figures": ("reproduce",),
    "hil.rig.rig": ("Rig", "load_rig"),
    "hil.rig.selection": ("select_for_rig",),
    "hil.rig.scaffold": ("init_rig",),
    "hil.selection.methods": ("select",),
    "hil.bench.testbed": ("Testbed",),
    "hil.bench.calibrating.sweep": ("Sweep", "take_sweep"),
    "hil.site.locating": ("locate",),
    "hil.site.position": ("Position", "StationResult"),
    "hil.site.site": ("Site", "load_site"),
    "drivers.positioners.protocol": ("Positioner",),
}

if TYPE_CHECKING:
    from calibration.storage import load_table, save_table
    from calibration.touchstone import table_from_touchstone
    from drivers.array.geometry import Direction
    from drivers.capture.protocols import Radio, Switch
    from drivers.dwell import RadioState
    from drivers.positioners.protocol import Positioner
    from drivers.support.errors import HardwareError, HilError, InputError, NoSignalError
    from hil.bench.calibrating.looks import look_from_recording, take_look
    from hil.bench.calibrating.sweep import Sweep, take_sweep
    from hil.bench.calibrating.tables import calibrate, refresh_table, verify_wiring
    from hil.bench.doctor.diagnosis import diagnose
    from hil.bench.emulation import Emulator
    from hil.bench.playback import estimate_recording, replay
    from hil.bench.testbed import Testbed
    from hil.control.acquisition import Acquisition
    from hil.estimation.bearing import Bearing
    from hil.estimation.direct import estimate_direction, estimate_directions
    from hil.experiments.campaign.runner import run_campaign
    from hil.experiments.paper.figures import reproduce
    from hil.rig.rig import Rig, load_rig
    from hil.rig.scaffold import init_rig
    from hil.rig.selection import select_for_rig
    from hil.selection.methods import select
    from hil.site.locating import locate
    from hil.site.position import Position, StationResult
    from hil.site.site import Site, load_site

__all__ = [
    "Acquisition",
    "Bearing",
    "Direction",
    "Emulator",
    "HardwareError",
    "HilError",
    "InputError",
    "NoSignalError",
    "Position",
    "Positioner",
    "Radio",
    "RadioState",
    "Rig",
    "Site",
    "StationResult",
    "Sweep",
    "Switch",
    "Testbed",
    "calibrate",
    "diagnose",
    "estimate_direction",
    "estimate_directions",
    "estimate_recording",
    "init_rig",
    "load_rig",
    "load_site",
    "load_table",
    "locate",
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
    "take_sweep",
    "verify_wiring",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            require_own_packages(module)
            globals()[name] = getattr(import_module(module), name)
            return globals()[name]
    raise AttributeError(f"module 'hil' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
