"""Run every station of a site, live or on its recordings."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from drivers.support.errors import HardwareError, HilError, InputError
from drivers.support.interrupts import unwinding_on_termination
from hil.bench.playback import replay as replay_recording
from hil.bench.testbed import Testbed
from hil.control.acquisition import Acquisition
from hil.site.matching import grouped
from hil.site.position import Position, positions_from
from hil.site.site import Site, Station, load_site


def locate(site: Site | str | Path, *, replay: bool = False, count: int = 1) -> Iterator[Position]:
    """A position for each pilot: `count` times live, or for each set of recordings with `replay`.

    A station that fails or hears nothing is left out, and its result says why.
    """
    site = site if isinstance(site, Site) else load_site(site)
    return _replayed(site) if replay else _live(site, count)


def _replayed(site: Site) -> Iterator[Position]:
    for files in grouped(site):
        heard: dict[Station, Acquisition | HilError] = {}
        for station, path in files.items():
            try:
                heard[station] = replay_recording(station.rig, path)
            except HilError as error:
                heard[station] = error
        yield from positions_from(site, heard, files)


def _live(site: Site, count: int) -> Iterator[Position]:
    stations = [LiveStation(site, number) for number in range(len(site.stations))]
    with unwinding_on_termination(), ExitStack() as held:
        for station in stations:
            held.callback(station.close)
        pool = held.enter_context(ThreadPoolExecutor(len(stations)))
        for _ in range(count):
            # Opening takes seconds and acquiring does not, so none starts until all are ready.
            faults = list(pool.map(LiveStation.prepare, stations))
            heard = pool.map(lambda own, fault: fault or own.acquire(), stations, faults)
            yield from positions_from(site, dict(zip(site.stations, heard, strict=True)), {})


class LiveStation:
    """Its faults are returned, not raised. One that could not be opened is tried again."""

    def __init__(self, site: Site, number: int) -> None:
        self._testbed = Testbed(site.stations[number].rig)
        self._held, self._is_open = ExitStack(), False
        if self._testbed.scene is not None:
            self._place_users(site, number)

    def prepare(self) -> HilError | None:
        try:
            if not self._is_open:
                self._held.enter_context(self._testbed)
                self._is_open = True
            self._testbed.prepare()
        except HilError as error:
            return error
        return None

    def acquire(self) -> Acquisition | HilError:
        try:
            return self._testbed.acquire()
        except HilError as error:
            return error

    def close(self) -> None:
        with suppress(HardwareError):  # its results have said so
            self._held.close()

    def _place_users(self, site: Site, number: int) -> None:
        scene, station, mock = self._testbed.scene, site.stations[number], site.settings.mock
        assert scene is not None
        scene.reseed(
            scene.settings.seed, number
        )  # stations may share a rig file, but not its noise
        for index, (name, user) in enumerate(scene.users.items()):
            place_m = mock.users_m.get(name or "", None if index else mock.source_m)
            if place_m is None:
                key = f"mock.users_m.{name}" if index else "mock.source_m"
                raise InputError(f"{site.path}: station {station.name} is a mock, so give {key}")
            seen = station.direction_of(np.array(place_m))
            user.source, user.is_on = seen or user.source, user.is_on and seen is not None
