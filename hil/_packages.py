"""Keep a lab's own `calibration.py` or `drivers/` from being taken for our packages."""

import sys
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path

_ROOT = Path(__file__).resolve().parent.parent
# These rooms do without `calibration`, so a file of that name is no obstacle to them.
_BELOW_CALIBRATION = (
    "drivers.",
    "hil.estimation.direct",
    "hil.estimation.bearing",
    "hil.selection",
)


def require_own_packages(module: str) -> None:
    """Call before importing one of our modules. Looks for other files, and never runs one."""
    _require_own("drivers")
    if not module.startswith(_BELOW_CALIBRATION):
        _require_own("calibration")


def _require_own(name: str) -> None:
    loaded, ours = sys.modules.get(name), PathFinder.find_spec(name, [str(_ROOT)])
    found = getattr(loaded, "__spec__", None) if loaded else find_spec(name)
    if ours is None or ours.loader is None or (found and _same(found.origin, ours.origin)):
        return
    if loaded is None and (found is None or found.origin is None):
        # A plain folder of that name, such as one of tables, yields to a package.
        sys.modules[name] = module_from_spec(ours)
        ours.loader.exec_module(sys.modules[name])
        return
    file = Path(found.origin) if found and found.origin else None
    theirs = file.parent if file and file.stem == "__init__" else file or loaded
    raise ImportError(
        f"{theirs} hides hil's own package `{name}`. Rename it, for example to "
        f"lab_{name}{'.py' if theirs == file else ''}, or move it off Python's path.",
        name=name,
    )


def _same(first: str | None, second: str | None) -> bool:
    return bool(first and second and Path(first).resolve() == Path(second).resolve())
