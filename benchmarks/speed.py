"""Against MUSIC on a cached 1° grid, side by side on one thread."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from timeit import repeat, timeit

import numpy as np
from rfdf.dsp.covariance import sample_covariance
from rfdf.dsp.doa.music_2d import music_2d
from rfdf.dsp.steering import build_manifold
from threadpoolctl import threadpool_limits

import hil
from benchmarks.common import Findings, rms
from drivers.array.geometry import SPEED_OF_LIGHT_M_S, wrap_deg
from drivers.support.numpy_types import Complexes, Floats
from hil.bench.devices import build_devices
from hil.experiments.simulation import mock_rig

CARRIER_HZ = 2.4e9
WAVELENGTH_M = SPEED_OF_LIGHT_M_S / CARRIER_HZ
AZIMUTHS_DEG, POLARS_DEG = np.arange(360.0), np.arange(91.0)
ROUNDS = 40
Finder = Callable[[Complexes], float]


def steering(positions_m: Floats, azimuth_deg: Floats, polar_deg: Floats) -> Complexes:
    azimuth, sine = np.radians(azimuth_deg), np.sin(np.radians(polar_deg))
    cosines = np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth)], axis=-1)
    return np.exp(2j * np.pi / WAVELENGTH_M * cosines @ positions_m.T)


def finders(positions_m: Floats) -> dict[str, Finder]:
    azimuths, polars = (axis.ravel() for axis in np.meshgrid(AZIMUTHS_DEG, POLARS_DEG))
    grid = steering(positions_m, azimuths, polars)
    # rfdf's steering vector has the opposite sign, which mirroring the positions undoes.
    manifold = build_manifold(
        np.pad(-positions_m, ((0, 0), (0, 1))), AZIMUTHS_DEG, POLARS_DEG, CARRIER_HZ
    )

    def plain(iq: Complexes) -> float:
        noise_space = np.linalg.eigh(iq @ iq.conj().T)[1][:, :-1]
        return azimuths[(np.abs(grid @ noise_space.conj()) ** 2).sum(axis=1).argmin()]

    return {
        "NumPy grid": plain,
        "rfdf": lambda iq: music_2d(sample_covariance(iq), manifold, 1).azimuth_deg[0],
        "ml": lambda iq: hil.estimate_direction(iq, positions_m, CARRIER_HZ, "ml").azimuth_deg,
        "music": lambda iq: (
            hil.estimate_direction(iq, positions_m, CARRIER_HZ, "music").azimuth_deg
        ),
    }


def snapshot(
    positions_m: Floats, azimuth_deg: float, samples: int, random: np.random.Generator
) -> Complexes:
    """One source at a polar angle of 60° and 0 dB."""
    signal, *noise = random.standard_normal((len(positions_m) + 1, 2 * samples)).view(complex)
    return np.outer(steering(positions_m, azimuth_deg, 60.0), signal) + noise


def race(positions_m: Floats) -> tuple[dict[str, Floats], dict[str, float]]:
    """Each round's median seconds, and the RMSE.

    The rivals take turns, and ratios are taken within a round, so a slow spell falls on all alike.
    """
    random, rivals = np.random.default_rng(0), finders(positions_m)
    seconds, errors = ({name: [] for name in rivals} for _ in range(2))
    for azimuth_deg in random.uniform(0, 360, ROUNDS):
        iq = snapshot(positions_m, azimuth_deg, 1024, random)
        for name, find in rivals.items():
            errors[name].append(wrap_deg(find(iq) - azimuth_deg))
            calls = 9 if name in ("ml", "music") else 3
            seconds[name].append(np.median(repeat(partial(find, iq), number=1, repeat=calls)))
    return {n: np.array(s) for n, s in seconds.items()}, {n: rms(e) for n, e in errors.items()}


def host_over_grid(rig: hil.Rig, grid: Callable[[], object]) -> tuple[float, float]:
    """An acquisition's time less the mock's own, in seconds and over a grid estimate's."""
    devices, simulating_s, rounds = build_devices(rig), [], []
    capture = devices.radio.capture

    def timed_capture(samples: int) -> Complexes:
        started = perf_counter()
        block = capture(samples)
        simulating_s.append(perf_counter() - started)
        return block

    devices.radio.capture = timed_capture
    with hil.Testbed(rig, radio=devices.radio, switch=devices.switch) as testbed:
        for azimuths_deg in np.random.default_rng(0).uniform(0, 360, (ROUNDS, 15)):
            own_s = []
            for azimuth_deg in azimuths_deg:
                devices.scene.source = hil.Direction(azimuth_deg, 60)
                simulating_s.clear()
                own_s.append(timeit(testbed.acquire, number=1) - sum(simulating_s))
            rounds.append((np.median(own_s), np.median(repeat(grid, number=1, repeat=3))))
    host_s, grid_s = np.transpose(rounds)
    return float(np.median(host_s)), float(np.median(host_s / grid_s))


def run(scratch: Path) -> Findings:
    sets = (
        ("13 (Theorem 1)", hil.select(7, 13, method="expected"), 10),
        ("13 (optimal for 30°)", hil.select(7, 13, 30, "optimal"), 10),
        ("49", hil.select(7, 49), 25),
    )
    with threadpool_limits(1):
        for name, selection, target in sets:
            rounds, rmse = race(np.array(selection.elements) * WAVELENGTH_M / 2)
            seconds = {rival: float(np.median(times)) for rival, times in rounds.items()}
            yield (
                f"{name}: "
                + ", ".join(
                    f"{n} {1e3 * seconds[n]:.3f} ms (RMSE {rmse[n]:.2f}°)" for n in seconds
                ),
                None,
            )
            for method in ("ml", "music"):
                plain, rfdf = (
                    float(np.median(rounds[rival] / rounds[method]))
                    for rival in ("NumPy grid", "rfdf")
                )
                yield (
                    f"  {method}: {plain:.1f} times the NumPy grid, {rfdf:.1f} times rfdf (target "
                    f"{target})",
                    min(plain, rfdf) >= target,
                )
        positions_m = np.array(sets[0][1].elements) * WAVELENGTH_M / 2
        iq = snapshot(positions_m, 30.0, 1024, np.random.default_rng(0))
        host_s, ratio = host_over_grid(
            mock_rig(scratch), partial(finders(positions_m)["NumPy grid"], iq)
        )
        text = f"the host's work, 5 then 13: {1e3 * host_s:.2f} ms, {ratio:.2f} grid estimates"
        yield text, ratio <= 2
