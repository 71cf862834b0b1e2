"""A zip file with all that someone else needs to replay a fault."""

import io
import json
import platform
import re
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path

from drivers.capture.refusal import RefusedError
from drivers.support.errors import HilError, InputError
from drivers.support.files import write_atomically
from drivers.support.trace import tracing
from hil import __version__
from hil.bench.devices import build_devices
from hil.bench.doctor.diagnosis import examine
from hil.bench.doctor.exam import Check, Exam, Live
from hil.bench.recorder import Recorder
from hil.rig.portable import portable_files
from hil.rig.rig import Rig

REPLAY = "hil doctor rig.yaml --replay scan.sigmf-meta"
_CONTENTS = {
    "rig.yaml": "the rig, with its addresses and ports, pointed at the files here",
    "wiring": "its wiring table",
    "positions": "its elements' positions",
    "patterns": "the mock's antenna patterns",
    "calibration": "its calibration table",
    "doctor.jsonl": "each check's result",
    "versions.json": "the versions of hil, Python, the system and the libraries",
    "devices.json": "the radio's serial number and settings, and each switch's driver and port",
    "trace.log": "every exchange with the devices, their own identities among them",
    "scan.sigmf-meta": "a scan of every path",
    "scan.sigmf-data": "its samples, which hold whatever was on the air",
}


def diagnose_into_bundle(rig: Rig, path: Path, show: Callable[[Check], None]) -> list[str]:
    """Examine the rig and write the bundle, whatever fails. Returns a line for each file in it."""
    if path.exists():
        raise InputError(f"{path}: already exists. Choose another name, or move it away.")
    checks: list[Check] = []
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as held:
        folder = Path(scratch)
        with tracing(folder / "trace.log"), held:
            exam = Exam(rig, Live(rig, build_devices(rig), held))
            for check in examine(exam):
                checks.append(check)
                show(check)
        files = portable_files(rig) | _reports(exam, checks) | _scan(exam, checks[-1], folder)
        files["trace.log"] = (folder / "trace.log").read_bytes()
    lines = [f"{name}: {_CONTENTS.get(name) or _CONTENTS[Path(name).stem]}" for name in files]
    if "scan.sigmf-meta" in files:
        lines.append(f"To replay it, unpack it and run: {REPLAY}")
    else:
        lines.append(f"There is no scan, because the {checks[-1].name} check failed before one.")
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as bundle:
        for name, content in {"README.txt": "\n".join([*lines, ""]).encode(), **files}.items():
            bundle.writestr(name, content)
    write_atomically(path, packed.getvalue())
    return lines


def _reports(exam: Exam, checks: Sequence[Check]) -> dict[str, bytes]:
    devices = {
        "radio": {"driver": exam.settings.driver, "uri": exam.settings.uri, **asdict(exam.state)},
        "switches": [
            own.model_dump(include={"driver", "model", "port"})
            for own in exam.rig.settings.controllers
        ],
    }
    return {
        "doctor.jsonl": "".join(f"{json.dumps(own.to_json())}\n" for own in checks).encode(),
        "versions.json": json.dumps(_versions(), indent=1).encode(),
        "devices.json": json.dumps(devices, indent=1).encode(),
    }


def _versions() -> dict[str, str]:
    found = {"hil": __version__, "python": platform.python_version(), "system": platform.platform()}
    with suppress(metadata.PackageNotFoundError):
        for requirement in metadata.requires("hil") or ():
            with suppress(metadata.PackageNotFoundError):
                name = re.split(r"[^\w.-]", requirement)[0]
                found[name] = metadata.version(name)
    with suppress(ImportError, OSError, AttributeError):
        import iio

        found["libiio"] = ".".join(map(str, iio.version))
    return found


def _scan(exam: Exam, last: Check, folder: Path) -> dict[str, bytes]:
    if exam.scan is None:
        return {}
    table = None
    with suppress(HilError):  # there is none yet
        table = exam.rig.table()
    recorder = Recorder(exam.rig, table, folder)
    if isinstance(exam.scan, RefusedError):
        file = recorder.refusal(exam.scan, exam.state)
    else:
        extra: dict[str, object] = {"hil:opened": {str(n): own for n, own in exam.opened.items()}}
        extra |= {"hil:refusal": last.detail} if last.status == "failed" else {}
        file = recorder.dwells(exam.scan.dwells, exam.scan.radio, exam.scan.detector.locks, extra)
    return {
        f"scan{own}": file.with_suffix(own).read_bytes() for own in (".sigmf-meta", ".sigmf-data")
    }
