"""Rigs, recordings and measurements that several test files use."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import HealthCheck, settings

import hil
from hil.experiments.simulation import IDEAL_PARTS, as_mock, trial

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
WAVELENGTH_M = 299_792_458 / 2.4e9
HIL = [sys.executable, "-m", "hil"]
SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=300,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is other people's data, and is not here")
    return SHARED / name


def measured_files():
    files = sorted(shared("measured").glob("*.sigmf-meta"))
    assert len(files) == 40
    return files


def skip_unless_ci(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(f"NOT TESTED: {reason}")


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def results(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    def failed(self, status, *words):
        assert (self.status, self.out) == (status, ""), self.err
        assert "Traceback" not in self.err
        for word in words:
            assert word in self.err


def run_process(*command, **options):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=240, **options
    )
    return Ran(done.returncode, done.stdout, done.stderr)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def saved(rig, name="edited.yaml"):
    """The rig as a file beside its wiring table."""
    path = rig.path.with_name(name)
    path.write_text(yaml.safe_dump(rig.settings.model_dump(mode="json", exclude_unset=True)))
    return hil.load_rig(path)


def write_rig(folder, size=(7, 7), layout=None, driver="mock", dialect=None, **sections):
    """A rig with ideal parts and no calibration, whatever its devices."""
    path = hil.init_rig(
        tempfile.mkdtemp(dir=folder), radio=driver, switch=dialect, size=size, layout=layout
    )[0]
    rig = hil.load_rig(path).with_settings(
        calibration="none", mock={"random_phases": False, "gain_error_db": 0, **IDEAL_PARTS}
    )
    if rig.settings.switch:
        rig = rig.with_settings(switch={"settle_ms": 0})
    return saved(rig.with_settings(**sections), "rig.yaml")


def directions(count, polar_deg=60.0, range_m=None, seed=0):
    azimuths = np.random.default_rng(seed).uniform(0, 360, count)
    return [hil.Direction(azimuth, polar_deg, range_m) for azimuth in azimuths.tolist()]


def trials(rig, sources):
    testbed = hil.Testbed(rig)
    return [trial(testbed, source, [number]) for number, source in enumerate(sources)]


def rms(values):
    return float(np.sqrt(np.mean(np.square(list(values)))))


def rmse_deg(acquisitions):
    return rms(acquisition.azimuth_error_deg for acquisition in acquisitions)


def noise(random, *shape):
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / np.sqrt(2)


def arriving(positions_m, azimuth_deg, polar_deg, range_m=1e6):
    """The wave at each position, from its distance to the source."""
    azimuth, polar = np.radians([azimuth_deg, polar_deg])
    source = range_m * np.array(
        [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    )
    distances = np.linalg.norm(source - np.pad(positions_m, ((0, 0), (0, 1))), axis=1)
    return np.exp(-2j * np.pi * (distances - range_m) / WAVELENGTH_M)


def write_sigmf(stem, samples, datatype="cf32_le", captures=None, **overall):
    """(channels, samples) as another tool would write them, without this package's writer."""
    kind = {"cf32": "f4", "cf64": "f8", "ci16": "i2"}[datatype[:4]]
    parts = np.stack([samples.T.real, samples.T.imag], axis=-1)
    parts = np.rint(parts) if kind == "i2" else parts
    parts.astype({"le": "<", "be": ">"}[datatype[-2:]] + kind).tofile(f"{stem}.sigmf-data")
    overall = {
        "core:datatype": datatype,
        "core:version": "1.2.0",
        "core:num_channels": len(samples),
        **overall,
    }
    captures = captures or [{"core:sample_start": 0, "core:frequency": 2.4e9}]
    path = Path(f"{stem}.sigmf-meta")
    path.write_text(json.dumps({"global": overall, "captures": captures, "annotations": []}))
    return path


def write_touchstone(rig, folder):
    """Each path up to its receiver's input, as a network analyser would see it."""
    scene = hil.Testbed(as_mock(rig).with_settings(mock={"receiver_phase_deg": []})).scene
    Path(folder).mkdir()
    for path in rig.wiring.paths:
        gains = {hz: scene.path_gain(path, hz) for hz in np.arange(2.303e9, 2.6e9, 1e7)}
        rows = [f"{hz / 1e6} 0 0 {g.real} {g.imag} 0.5 0 0 0" for hz, g in gains.items()]
        Path(folder, "x{}_y{}.s2p".format(*path.element)).write_text(
            "\n".join(["# MHz S RI R 50", *rows])
        )
