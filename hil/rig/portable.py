"""A rig apart from where its files and devices happen to be."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from hil.rig.rig import Rig, beside


def rig_as_yaml(rig: Rig, renamed: Callable[[str, Path], str]) -> str:
    """`renamed` is given each key that names a file, and that file, and returns its new name."""
    content = rig.settings.model_dump(mode="json", exclude_unset=True)
    for own, key in (
        (content, "wiring"),
        (content, "calibration"),
        (content["array"], "positions"),
        (content.get("mock", {}), "patterns"),
    ):
        if (own.get(key) or "none").lower() != "none":
            own[key] = renamed(key, beside(rig.path, own[key]))
    ordered = {key: content[key] for key in type(rig.settings).model_fields if key in content}
    return yaml.safe_dump(ordered, sort_keys=False, allow_unicode=True)


def portable_files(rig: Rig) -> dict[str, bytes]:
    """By name. A calibration table that has not been made yet is named, and left out."""
    files: dict[str, bytes] = {}

    def taken(key: str, file: Path) -> str:
        if file.is_file():
            files[key + file.suffix] = file.read_bytes()
        return key + file.suffix

    return {"rig.yaml": rig_as_yaml(rig, taken).encode(), **files}


def lasting_settings(rig: Rig, simulated: bool) -> dict[str, Any]:
    """All that measurements depend on, less the devices' addresses and the files' names."""
    settings = rig.settings.model_dump(mode="json", exclude_defaults=True)
    for section, key in (("radio", "uri"), ("transmitter", "uri"), ("positioner", "port")):
        (settings.get(section) or {}).pop(key, None)
    for controller in [settings.get("switch") or {}, *settings.get("switches", ())]:
        controller.pop("port", None)
        (controller.get("sequencer") or {}).pop("boot_delay_s", None)
    for key in ("tolerance_deg", "settle_s", "stall_s", "timeout_s"):  # the remedies for a stall
        (settings.get("positioner") or {}).pop(key, None)
    settings["wiring"] = rig.wiring and rig.wiring.paths
    if rig.settings.array.positions:
        settings["array"]["positions"] = rig.grid.to_json()
    if rig.settings.mock.patterns and simulated:
        file = beside(rig.path, rig.settings.mock.patterns)
        settings["mock"]["patterns"] = hashlib.sha256(file.read_bytes()).hexdigest()
    elif "mock" in settings:
        settings["mock"].pop("patterns", None)
    return settings
