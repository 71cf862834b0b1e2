"""Angle of arrival on switched antenna arrays, with Cramér-Rao antenna selection.

The names in `__all__` are the public interface. They load on first use, so that `import hil` and
the command line start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hil._packages import require_own_packages

__version__ = "0.2.0"

_HOMES = {
    "calibration.look": ("Look",),
    "calibration.storage": ("load_table", "save_table"),
    "calibration.table": ("Table",),
    "calibration.touchstone": ("table_from_touchstone",),
    "calibration.wiring_check": ("WiringReport",),
    "drivers.adi.settings": ("RadioSettings",),
    "drivers.array.geometry": ("Direction", "Grid"),
    "drivers.array.wiring": ("Wiring",),
    "drivers.capture.protocols": ("Radio", "Switch"),
    "drivers.dwell": ("Dwell", "RadioState"),
    "drivers.positioners.protocol": ("Positioner",),
    "drivers.support.errors": ("HardwareError", "HilError", "InputError", "NoSignalError"),
    "hil.bench.calibrating.looks": ("look_from_recording", "take_look"),
    "hil.bench.calibrating.sweep": ("Sweep", "take_sweep"),
    "hil.bench.calibrating.tables": ("calibrate", "refresh_table", "verify_wiring"),
    "hil.bench.doctor.diagnosis": ("diagnose",),
    "hil.bench.doctor.exam": ("Check",),
    "hil.bench.emulation": ("Emulator",),
    "hil.bench.playback": ("estimate_recording", "replay"),
    "hil.bench.testbed": ("Testbed",),
    "hil.control.acquisition": ("Acquisition",),
    "hil.control.tracking": ("Fix",),
    "hil.estimation.bearing": ("Bearing",),
    "hil.estimation.direct": ("estimate_direction", "estimate_directions"),
    "hil.experiments.campaign.runner": ("Outcome", "run_campaign"),
    "hil.experiments.paper.figures": ("reproduce",),
    "hil.rig.rig": ("Rig", "load_rig"),
    "hil.rig.scaffold": ("init_rig",),
    "hil.rig.selection": ("select_for_rig",),
    "hil.selection.methods": ("Selection", "select"),
    "hil.site.locating": ("locate",),
    "hil.site.position": ("Position", "StationResult"),
    "hil.site.site": ("Site", "load_site"),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)

if TYPE_CHECKING:
    from calibration.look import Look as Look
    from calibration.storage import load_table as load_table
    from calibration.storage import save_table as save_table
    from calibration.table import Table as Table
    from calibration.touchstone import table_from_touchstone as table_from_touchstone
    from calibration.wiring_check import WiringReport as WiringReport
    from drivers.adi.settings import RadioSettings as RadioSettings
    from drivers.array.geometry import Direction as Direction
    from drivers.array.geometry import Grid as Grid
    from drivers.array.wiring import Wiring as Wiring
    from drivers.capture.protocols import Radio as Radio
    from drivers.capture.protocols import Switch as Switch
    from drivers.dwell import Dwell as Dwell
    from drivers.dwell import RadioState as RadioState
    from drivers.positioners.protocol import Positioner as Positioner
    from drivers.support.errors import HardwareError as HardwareError
    from drivers.support.errors import HilError as HilError
    from drivers.support.errors import InputError as InputError
    from drivers.support.errors import NoSignalError as NoSignalError
    from hil.bench.calibrating.looks import look_from_recording as look_from_recording
    from hil.bench.calibrating.looks import take_look as take_look
    from hil.bench.calibrating.sweep import Sweep as Sweep
    from hil.bench.calibrating.sweep import take_sweep as take_sweep
    from hil.bench.calibrating.tables import calibrate as calibrate
    from hil.bench.calibrating.tables import refresh_table as refresh_table
    from hil.bench.calibrating.tables import verify_wiring as verify_wiring
    from hil.bench.doctor.diagnosis import diagnose as diagnose
    from hil.bench.doctor.exam import Check as Check
    from hil.bench.emulation import Emulator as Emulator
    from hil.bench.playback import estimate_recording as estimate_recording
    from hil.bench.playback import replay as replay
    from hil.bench.testbed import Testbed as Testbed
    from hil.control.acquisition import Acquisition as Acquisition
    from hil.control.tracking import Fix as Fix
    from hil.estimation.bearing import Bearing as Bearing
    from hil.estimation.direct import estimate_direction as estimate_direction
    from hil.estimation.direct import estimate_directions as estimate_directions
    from hil.experiments.campaign.runner import Outcome as Outcome
    from hil.experiments.campaign.runner import run_campaign as run_campaign
    from hil.experiments.paper.figures import reproduce as reproduce
    from hil.rig.rig import Rig as Rig
    from hil.rig.rig import load_rig as load_rig
    from hil.rig.scaffold import init_rig as init_rig
    from hil.rig.selection import select_for_rig as select_for_rig
    from hil.selection.methods import Selection as Selection
    from hil.selection.methods import select as select
    from hil.site.locating import locate as locate
    from hil.site.position import Position as Position
    from hil.site.position import StationResult as StationResult
    from hil.site.site import Site as Site
    from hil.site.site import load_site as load_site


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            require_own_packages(module)
            globals()[name] = getattr(import_module(module), name)
            return globals()[name]
    raise AttributeError(f"module 'hil' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
