"""A rig as text for another folder, with the files that it names."""

from collections.abc import Callable
from pathlib import Path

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
