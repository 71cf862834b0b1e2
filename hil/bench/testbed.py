"""A live rig: opened, calibrated, and reconnected when it fails."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self, TypeVar

from calibration.correction import Correction, ReceiverOffsets, usable_point
from calibration.look import Look
from calibration.routines import receiver_offsets
from calibration.table import Point
from drivers.array.geometry import Direction
from drivers.array.packing import link_paths, order_for_few_moves
from drivers.array.wiring import PathGroup, SignalPath
from drivers.dwell import Dwell, DwellPlan, RadioState, require_room
from drivers.frontend import SwitchedFrontEnd
from drivers.pilot.matched_filter import MatchedFilter
from drivers.protocols import Radio, Switch
from drivers.support.errors import HardwareError, InputError, NoSignalError
from hil.bench.devices import build_devices
from hil.bench.recorder import record
from hil.control.acquisition import SCAN, Acquisition
from hil.control.controller import Controller, review
from hil.control.tracking import Fix, Tracker
from hil.estimation.estimator import Estimator
from hil.rig.rig import Rig
from hil.selection.model import hub_of
from hil.selection.planner import planner_for
from hil.selection.settings import AcquisitionSettings

Result = TypeVar("Result")
Progress = Callable[[int, int], None]
LOOK_SAMPLES = 32_768
_REFRESH_PATHS_PER_RECEIVER = 4
_RECONNECT_PAUSE_S = 0.25
_LOST_PAUSE_S = 0.02


class Testbed:
    """Use it in a `with` block. A `radio` or `switch` passed in replaces the rig file's.

    On the mock, `scene` is the simulated world; otherwise it is None.
    """

    __test__ = False  # its name would make pytest collect it

    def __init__(self, rig: Rig, *, radio: Radio | None = None, switch: Switch | None = None):
        self.rig = rig
        self._settings, self._wiring = rig.live()
        self._table = rig.table()
        devices = build_devices(rig, radio, switch)
        self.scene = devices.scene
        self._lock = devices.lock
        self._front_end = SwitchedFrontEnd(
            self._wiring, devices.radio, devices.switch, devices.transmitter
        )
        self._offsets: ReceiverOffsets | None = None
        self._controller: Controller | None = None
        self._is_open = self._is_broken = False
        self._reconnects = 0
        self._latest = RadioState(self._settings.carrier_hz)

    def __enter__(self) -> Self:
        self._lock.open()
        try:
            self._front_end.open()
        except BaseException:
            self._lock.close()
            raise
        self._is_open, self._is_broken = True, False
        self._offsets = self._controller = None
        return self

    def __exit__(self, *_: object) -> None:
        self._is_open = False
        try:
            self._front_end.close()
        finally:
            self._lock.close()

    def acquire(self) -> Acquisition:
        """One two-stage acquisition."""
        return self._measure(lambda: self._ready().acquire())

    def scan(self) -> Acquisition:
        """Each path for a whole acquisition's samples, so any selection can be replayed."""

        def work() -> Acquisition:
            estimator = self._ready().estimator
            groups = self.linking_groups(estimator.correction.dead)
            return review(
                estimator, self._capture(groups, self.rig.settings.acquisition.total_samples)
            )

        return self._measure(work)

    def track(self, patience_s: float = 60.0) -> Iterator[Fix]:
        """Fixes without end. Raises NoSignalError once the pilot has been lost for `patience_s`."""
        tracker, heard = Tracker(), time.monotonic()
        while True:
            source = self.scene.source if self.scene else None
            fix = self._retrying(lambda: tracker.step(self._ready()))
            if fix.acquisition is not None:
                yield replace(fix, acquisition=self._annotate(fix.acquisition, source))
                heard = time.monotonic()
            elif time.monotonic() - heard > patience_s:
                raise NoSignalError(
                    f"no pilot for {patience_s:g} s. Check the source with `hil doctor`."
                )
            else:
                yield fix
                time.sleep(_LOST_PAUSE_S)

    def record(self, acquisition: Acquisition, folder: str | Path) -> Path:
        """Write an acquisition as a new SigMF recording, and return its metadata file."""
        return record(Path(folder), acquisition, self.rig, self._table)

    def prepare(self) -> None:
        """Check the calibration and build the lookup table now, not at the first acquisition."""
        self._retrying(self._ready)

    def use(self, acquisition: AcquisitionSettings) -> None:
        """Acquire in another way from now on, keeping the connection."""
        self.rig = replace(
            self.rig, settings=self.rig.settings.model_copy(update={"acquisition": acquisition})
        )
        self._controller = None

    def refresh(self, source: Direction | None, samples: int = LOOK_SAMPLES) -> None:
        """Measure the receivers' offsets on a source in a known direction, for this connection."""

        def work() -> None:
            point = self._point(self._front_end.radio.state())
            look = self._look(source, self.refresh_groups(point.dead if point else ()), samples)
            self._offsets, self._controller = receiver_offsets(self.rig.grid, look, point), None

        self._retrying(work)

    def survey(
        self, groups: Sequence[PathGroup], samples: int, progress: Progress
    ) -> tuple[list[Dwell], RadioState, ReceiverOffsets | None]:
        """Raw dwells for calibration, with the settings and injected offsets that go with them."""

        def work() -> tuple[list[Dwell], RadioState, ReceiverOffsets | None]:
            require_room(sum(map(len, groups)), samples)
            self._inject()
            dwells: list[Dwell] = []
            for group in groups:
                dwells += self._capture([group], samples)
                progress(len(dwells), len(groups))
            return (
                dwells,
                self._front_end.radio.state(),
                self._offsets if self.rig.injection else None,
            )

        return self._retrying(work)

    def linking_groups(self, without: Iterable[SignalPath] = ()) -> list[PathGroup]:
        """Dwells that tie together the phases of all paths but these."""
        wiring = self._wiring.without(set(without))
        wiring.require_direction_finding(f"{self.rig.path} without its dead paths")
        return order_for_few_moves(link_paths(wiring, hub_of(self.rig.grid, wiring)))

    def refresh_groups(self, dead: Iterable[SignalPath]) -> list[PathGroup]:
        """A few paths on each receiver, spread over its bank."""
        wiring = self._wiring.without(set(dead))
        skipped = set(wiring.paths)
        for receiver in wiring.banks:
            paths = [path for path in wiring.paths if path.receiver == receiver]
            skipped -= set(paths[:: max(1, len(paths) // _REFRESH_PATHS_PER_RECEIVER)])
        wiring = wiring.without(skipped)
        return order_for_few_moves(link_paths(wiring, hub_of(self.rig.grid, wiring)))

    def _capture(self, groups: Sequence[PathGroup], samples: int) -> list[Dwell]:
        require_room(self._wiring.receiver_count * len(groups), samples)
        return self._front_end.capture([DwellPlan(group, samples) for group in groups], SCAN)

    def _look(self, source: Direction | None, groups: Sequence[PathGroup], samples: int) -> Look:
        radio = self._front_end.radio.state()
        readings = MatchedFilter(self.rig.settings.pilot, radio).read(
            self._capture(groups, samples)
        )
        return Look(source, readings, radio)

    def _inject(self) -> None:
        if (refresh := self.rig.settings.refresh) is not None and self._offsets is None:
            try:
                look = self._look(None, [self.rig.injection], refresh.samples)
                self._offsets = receiver_offsets(self.rig.grid, look, None)
            except (NoSignalError, InputError) as error:
                raise type(error)(f"the refresh on the injected signal failed: {error}") from error

    def _point(self, radio: RadioState) -> Point | None:
        if self._table is None:
            return None
        limits = self.rig.settings.calibration_limits
        return usable_point(self._table, self.rig.grid, self._wiring.paths, radio, limits)

    def _ready(self) -> Controller:
        """The controller for this connection."""
        if self._controller is None:
            rig, radio = self.rig, self._front_end.radio.state()
            point = self._point(radio)
            self._inject()
            self._require_alignment(point, radio)
            correction = Correction(point, self._offsets, rig.settings.calibration_limits)
            wiring = self._wiring.without(correction.dead)
            wiring.require_direction_finding(f"{rig.path} without its dead paths")
            settings = rig.settings.acquisition
            estimator = Estimator(
                rig.grid,
                rig.settings.pilot,
                radio,
                settings.estimator,
                correction,
                settings.range_m,
            )
            planner = planner_for(rig.grid, wiring, radio.carrier_hz, settings)
            self._controller = Controller(self._front_end, planner, estimator)
        return self._controller

    def _require_alignment(self, point: Point | None, radio: RadioState) -> None:
        if point is None:
            return
        if self._offsets is None and (radio.chips > 1 or point.receivers == "injected"):
            raise (HardwareError if self._reconnects else InputError)(
                f"the {self._settings.driver} radio's receivers take a new phase at every "
                "connection, so the calibration holds only after a refresh. Add a refresh section "
                "to the rig file, or start with --refresh-source AZ,POLAR."
            )
        by_air = point.routine != "touchstone"
        if self.rig.settings.refresh is not None and point.receivers != "injected" and by_air:
            raise InputError(
                "the calibration table was made without the rig's refresh section. Run "
                "`hil calibrate` again."
            )

    def _measure(self, work: Callable[[], Acquisition]) -> Acquisition:
        source = self.scene.source if self.scene else None
        return self._annotate(self._retrying(work), source)

    def _annotate(self, acquisition: Acquisition, source: Direction | None) -> Acquisition:
        flags = acquisition.correction.flags(self._latest, time.time())
        return replace(
            acquisition, radio=self._latest, source=source, reconnects=self._reconnects
        ).flagged(*flags)

    def _retrying(self, work: Callable[[], Result]) -> Result:
        """After a fault, reconnect and do all of the work again: no sample from before is kept."""
        if not self._is_open:
            raise InputError(
                "the testbed is not open. Use it as `with hil.Testbed(rig) as testbed:`."
            )
        faults: list[str] = []
        self._reconnects = 0
        for attempt in range(1 + self._settings.reconnects):
            try:
                if self._is_broken:
                    time.sleep(_RECONNECT_PAUSE_S * attempt)
                    self._reconnects += 1
                    self._offsets = self._controller = None
                    self._front_end.reconnect()
                    self._is_broken = False
                result = work()
                self._latest = self._front_end.radio.state()
                return result
            except HardwareError as error:
                self._is_broken = True
                faults.append(str(error))
        if len(faults) == 1:
            raise HardwareError(faults[0])
        last = "" if faults[-1] == faults[0] else f" At the last try: {faults[-1]}"
        raise HardwareError(f"{faults[0]} Reconnecting did not help.{last}")
