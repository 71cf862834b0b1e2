"""A live rig as its user sees it: acquire, scan, track and record."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Self

from drivers.array.geometry import Direction
from drivers.array.wiring import time_shares
from drivers.capture.protocols import Radio, Switch
from drivers.capture.refusal import RefusedError
from drivers.dwell import Dwell, DwellPlan, require_room
from drivers.positioners.protocol import Positioner
from drivers.support.errors import InputError, NoSignalError
from hil.bench.alignment import Alignment
from hil.bench.calibrating import scans
from hil.bench.connection import Connection
from hil.bench.devices import build_devices
from hil.bench.estimators import estimators_for
from hil.bench.hopping import HoppingFrontEnd
from hil.bench.recorder import Recorder
from hil.bench.turning import Turning
from hil.control.acquisition import SCAN, Acquisition
from hil.control.controller import Controller
from hil.control.tracking import Fix, Trackers, step_all
from hil.rig.rig import Rig
from hil.selection.planner import planner_for
from hil.selection.settings import AcquisitionSettings

LOOK_SAMPLES = 32_768
_LISTEN_SAMPLES = 1024
_LOST_PAUSE_S = 0.02


class Testbed:
    """Use it in a `with` block. A device passed in replaces the rig file's.

    On the mock, `scene` is the simulated world; otherwise it is None.
    """

    __test__ = False  # its name would make pytest collect it

    def __init__(
        self,
        rig: Rig,
        *,
        radio: Radio | None = None,
        switch: Switch | None = None,
        positioner: Positioner | None = None,
    ):
        self.rig = rig
        self._table = rig.table()
        devices = build_devices(rig, radio, switch)
        self.scene = devices.scene
        self.turning = Turning(rig, devices, positioner)
        self.connection = Connection(rig, devices, self._forget)
        self._controller: Controller | None = None
        self._forget()

    def __enter__(self) -> Self:
        self.connection.open()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.turning.close()
        finally:
            self.connection.close()

    def acquire(self) -> Acquisition:
        """One two-stage acquisition."""
        return self._measure(lambda: self._ready().acquire())

    def scan(self) -> Acquisition:
        """Each path for a whole acquisition's samples, so any selection can be replayed."""

        def work() -> Acquisition:
            controller, settings = self._ready(), self.rig.settings.acquisition
            # Any of the hops may be asked for the whole preliminary stage.
            early = settings.total_samples - settings.main.samples
            samples = settings.main.samples + early * len(self.rig.carriers_hz)
            groups = scans.linking_groups(self.rig, controller.estimator.correction.dead)
            require_room(sum(map(len, groups)), samples)
            plan = [DwellPlan(group, samples * time_shares(group)) for group in groups]
            return controller.measure(plan, SCAN)

        return self._measure(work)

    def track(self, patience_s: float = 60.0) -> Iterator[Fix]:
        """Endless fixes, each pilot in turn. NoSignalError if all are lost for `patience_s`."""
        trackers: Trackers = {}
        heard = time.monotonic()
        while True:
            sources = self.scene.sources() if self.scene else {}
            trackers, fixes = self.connection.retrying(partial(self._step, trackers))
            is_lost = not any(fix.acquisition for fix in fixes)
            if is_lost and time.monotonic() - heard > patience_s:
                raise NoSignalError(
                    f"no pilot for {patience_s:g} s. Check the source with `hil doctor`."
                )
            for fix in fixes:
                yield replace(
                    fix, acquisition=fix.acquisition and self._annotate(fix.acquisition, sources)
                )
            if is_lost:
                time.sleep(_LOST_PAUSE_S)
            else:
                heard = time.monotonic()

    def turn_to(self, source: Direction) -> Direction:
        """Have the positioner put the source there. Returns where its readings say that it is."""
        return self.turning.go_to(self.turning.drive.readings_for(source))[1]

    def listen(self) -> list[Dwell]:
        """A short dwell on every path, whether or not there is a pilot."""

        def work() -> list[Dwell]:
            front_end, groups = self.connection.front_end, scans.linking_groups(self.rig)
            steps = (DwellPlan(own, _LISTEN_SAMPLES * time_shares(own)) for own in groups)
            try:
                return [dwell for step in steps for dwell in front_end.capture([step], SCAN)]
            except RefusedError:  # one receiver, and no tone to join its paths by
                paths = front_end.wiring.paths
                return [
                    front_end.capture([DwellPlan((p,), _LISTEN_SAMPLES)], SCAN)[0] for p in paths
                ]

        return self.connection.retrying(work)

    def record(self, acquisition: Acquisition | NoSignalError, folder: str | Path) -> Path:
        """Write a new SigMF recording, and return its metadata file.

        Given the error of an acquisition that was refused, it keeps the samples of that.
        """
        recorder = Recorder(self.rig, self._table, Path(folder))
        if isinstance(acquisition, Acquisition):
            return recorder.acquisition(acquisition)
        if not isinstance(acquisition, RefusedError):
            raise InputError(f"this refusal holds no samples to record: {acquisition}")
        offsets = None if self.rig.settings.acquisition.hops else self.alignment.offsets
        return recorder.refusal(acquisition, self.connection.latest, offsets)

    def prepare(self) -> None:
        """Check the calibration and build the lookup table now, not at the first acquisition."""
        self.connection.retrying(self._ready)

    def use(self, acquisition: AcquisitionSettings) -> None:
        """Acquire in another way from now on, keeping the connection."""
        settings = self.rig.settings.model_copy(update={"acquisition": acquisition})
        grid = replace(self.rig.grid, polar_deg=acquisition.polar_deg)
        self.rig = replace(self.rig, settings=settings, grid=grid)
        self.alignment.use(self.rig)
        self._controller = None

    def refresh(self, source: Direction | None, samples: int = LOOK_SAMPLES) -> None:
        """Measure the receivers' offsets on a source in a known direction, for this connection."""
        self._controller = None
        self.connection.retrying(lambda: self.alignment.refresh(source, samples))

    def _step(self, trackers: Trackers) -> tuple[Trackers, list[Fix]]:
        return step_all(trackers, self._ready())

    def _forget(self) -> None:
        self.alignment = Alignment(self.rig, self._table, self.connection)
        self._controller = None

    def _ready(self) -> Controller:
        """The controller for this connection."""
        if self._controller is None:
            rig, radio = self.rig, self.connection.state()
            correction, settings = self.alignment.correction(radio), rig.settings.acquisition
            wiring = scans.working_wiring(rig, correction.dead)
            estimators = estimators_for(rig, radio, correction)
            planner = planner_for(rig.grid, wiring, radio.carrier_hz, settings)
            if len(estimators) > 1:
                _ = planner.shared_designs  # made now, and not between the stages
            self._controller = Controller(
                HoppingFrontEnd(self.connection.front_end, self.alignment),
                planner,
                estimators,
                self.connection.identity,
            )
        return self._controller

    def _measure(self, work: Callable[[], Acquisition]) -> Acquisition:
        sources = self.scene.sources() if self.scene else {}
        return self.connection.retrying(work).with_each(lambda own: self._annotate(own, sources))

    def _annotate(
        self, acquisition: Acquisition, sources: dict[str | None, Direction]
    ) -> Acquisition:
        annotated = replace(
            acquisition,
            radio=self.connection.latest,
            source=sources.get(acquisition.pilot),
            reconnects=self.connection.reconnects,
        )
        return annotated.flagged(*annotated.calibration_flags(time.time()))
