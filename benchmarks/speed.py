"""Against MUSIC on a cached 1° grid, side by side on one thread."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from timeit import repeat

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


def gaps_between_stages_s(rig: hil.Rig, count: int) -> list[float]:
    """From the return of the last preliminary capture to the first main switch command."""
    devices, events = build_devices(rig), []
    capture, select = devices.radio.capture, devices.switch.select
    devices.radio.capture = lambda samples: (capture(samples), events.append(perf_counter()))[0]
    devices.switch.select = lambda channels: (events.append(perf_counter()), select(channels))[1]
    gaps_s = []
    with hil.Testbed(rig, radio=devices.radio, switch=devices.switch) as testbed:
        for azimuth_deg in np.random.default_rng(0).uniform(0, 360, count):
            devices.scene.source = hil.Direction(azimuth_deg, 60)
            events.clear()
            early = sum(dwell.stage == "preliminary" for dwell in testbed.acquire().dwells)
            gaps_s.append(events[2 * early] - events[2 * early - 1])
    return gaps_s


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
            if name == sets[0][0]:
                grid_s = min(seconds["NumPy grid"], seconds["rfdf"])
                typical, worst = np.percentile(
                    gaps_between_stages_s(mock_rig(scratch), 1000), [50, 99]
                )
                text = (
                    f"  between stages: median {1e3 * typical:.2f} ms, {typical / grid_s:.2f} of "
                    "a grid estimate "
                    f"(target 0.25); 99th percentile {1e3 * worst:.2f} ms, {worst / grid_s:.2f}"
                )
                yield text, bool(typical / grid_s <= 0.25)
