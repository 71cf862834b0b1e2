"""Repeatable trials on the mock."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from calibration.patterns import fit_patterns
from calibration.table import PathGain, Point, Table
from drivers.array.antennas import Patterns
from drivers.array.geometry import Direction, spread_directions
from drivers.array.layouts import Layout
from drivers.dwell import RadioState
from drivers.mock.scene import Scene
from hil.bench.devices import scene_for
from hil.bench.testbed import Testbed
from hil.control.acquisition import Acquisition
from hil.rig.rig import Rig, load_rig
from hil.rig.scaffold import init_rig

IDEAL_PARTS = {"oscillator": None, "isolation_db": None}


def mock_rig(folder: Path, size: tuple[int, int] = (7, 7), layout: Layout = "reference") -> Rig:
    """A new mock rig with ideal parts, half a wavelength apart. Its files go under `folder`."""
    written = init_rig(tempfile.mkdtemp(dir=folder), radio="mock", size=size, layout=layout)
    return load_rig(written[0]).with_settings(
        array={"spacing_mm": None, "spacing_wavelengths": 0.5}, mock=IDEAL_PARTS
    )


def as_mock(rig: Rig) -> Rig:
    """The same rig with its radio and switch simulated."""
    rig.live()
    controllers = rig.settings.controllers
    switch = {"driver": "mock"} if controllers else None
    if controllers and controllers[0].driver == "sequencer":
        switch = {}  # beside the mock radio it is simulated as it is
    return rig.with_settings(radio={"driver": "mock"}, switch=switch, switches=[], transmitter=None)


def with_true_gains(rig: Rig) -> Rig:
    """A mock rig, perfectly calibrated from what its scene knows."""
    rig = rig.with_settings(refresh=None)
    (radio, wiring), scene = rig.live(), scene_for(rig)
    points, antennas = [], _true_patterns(rig, scene) if rig.settings.mock.patterns else None
    for carrier_hz in rig.carriers_hz:
        gains = {path: scene.path_gain(path, carrier_hz) for path in wiring.paths}
        entries = {path: PathGain(gain, dead=not gain) for path, gain in gains.items()}
        points.append(Point(carrier_hz, entries, "exact", antennas=antennas))
    return rig.with_calibration(Table(rig.grid, RadioState(radio.carrier_hz), tuple(points)))


def _true_patterns(rig: Rig, scene: Scene) -> Patterns:
    """From noiseless samples, about 7° apart, wherever the rig may be asked to look."""
    polar_deg = rig.grid.polar_deg
    span_deg = (polar_deg, polar_deg) if polar_deg else (0.0, 90.0)
    sources = spread_directions(60 if polar_deg else 400, *span_deg)
    vectors = np.array([source.unit_vector for source in sources])
    values = scene.patterns(vectors).T
    departures = values / values.mean(axis=1, keepdims=True) - 1.0
    return fit_patterns(rig.grid.all_elements, vectors[:, :2], departures).patterns


def trial(testbed: Testbed, source: Direction, seed: Sequence[int]) -> Acquisition:
    """One acquisition on a closed mock testbed, which depends on nothing that came before it."""
    assert testbed.scene is not None
    testbed.scene.source = source
    testbed.scene.reseed(*seed)
    with testbed:
        return testbed.acquire()
