"""The calibration in force on one connection: the rig's table, and the receivers' offsets."""

from collections.abc import Sequence
from dataclasses import replace

from calibration.correction import Correction, ReceiverOffsets, correction_for
from calibration.look import Look
from calibration.routines import receiver_offsets
from calibration.table import Point, Table
from drivers.array.geometry import Direction
from drivers.array.wiring import PathGroup
from drivers.dwell import RadioState, same_carrier
from drivers.support.errors import HardwareError, InputError, NoSignalError
from hil.bench.calibrating.scans import refresh_groups
from hil.bench.connection import Connection
from hil.rig.rig import Rig


class Alignment:
    def __init__(self, rig: Rig, table: Table | None, connection: Connection) -> None:
        self.offsets: ReceiverOffsets | None = None  # at the present tuning
        self._refreshed: list[tuple[float, ReceiverOffsets]] = []
        self._rig = rig
        self._table = table
        self._connection = connection

    def use(self, rig: Rig) -> None:
        """The same rig, acquiring in another way."""
        self._rig = rig

    def correction(self, radio: RadioState) -> Correction:
        """What to divide out, or an error that says why no bearing could be trusted."""
        correction, hops = self._from_table(radio), self._rig.settings.acquisition.hops
        self.tune(self._rig.carriers_hz[0] if hops else radio.carrier_hz)
        self.inject()
        if correction.point is not None:
            self._require_offsets(correction.point, radio)
        return correction if hops else replace(correction, offsets=self.offsets)

    def tune(self, carrier_hz: float) -> None:
        """Chips take a new phase with every retune, so an injected signal is measured again."""
        if self._connection.front_end.tune(carrier_hz):
            self.offsets = next(
                (o for hz, o in self._refreshed if same_carrier(hz, carrier_hz)), None
            )
            self.inject()

    def refresh(self, source: Direction | None, samples: int) -> None:
        """Measure the offsets on a source in a known direction, at every hop."""
        rig, radio = self._rig, self._connection.state()
        if radio.chips > 1 and rig.settings.acquisition.hops is not None:
            raise InputError(
                "this radio's chips take a new phase at every retune, so with acquisition.hops "
                "only the rig's refresh section can align them."
            )
        correction, self._refreshed = self._from_table(radio), []
        for carrier_hz in rig.settings.acquisition.carriers_hz(radio.carrier_hz)[::-1]:
            self._connection.front_end.tune(carrier_hz)
            look = self._look(source, refresh_groups(rig, correction.dead), samples)
            self.offsets = receiver_offsets(rig.grid, look, correction.at(carrier_hz, None).point)
            self._refreshed.append((carrier_hz, self.offsets))

    def inject(self) -> None:
        """Measure them on the rig's injected signal, if it has one and that is still to do."""
        if (refresh := self._rig.settings.refresh) is not None and self.offsets is None:
            try:
                look = self._look(None, [self._rig.injection], refresh.samples)
                self.offsets = receiver_offsets(self._rig.grid, look, None)
            except (NoSignalError, InputError) as error:
                raise type(error)(f"the refresh on the injected signal failed: {error}") from error

    def _look(self, source: Direction | None, groups: Sequence[PathGroup], samples: int) -> Look:
        return self._connection.surveyor.survey(groups, samples).look(source)

    def _from_table(self, radio: RadioState) -> Correction:
        rig, carriers_hz = self._rig, self._rig.settings.acquisition.carriers_hz(radio.carrier_hz)
        paths, limits = rig.live()[1].paths, rig.settings.calibration_limits
        return correction_for(self._table, rig.grid, paths, radio, carriers_hz, limits)

    def _require_offsets(self, point: Point, radio: RadioState) -> None:
        if self.offsets is None and (radio.chips > 1 or point.receivers == "injected"):
            raise (HardwareError if self._connection.reconnects else InputError)(
                f"the {self._rig.live()[0].driver} radio's receivers take a new phase at every "
                "connection, so the calibration holds only after a refresh. Add a refresh section "
                "to the rig file, or start with --refresh-source AZ,POLAR."
            )
        by_air = point.routine != "touchstone"
        if self._rig.settings.refresh is not None and point.receivers != "injected" and by_air:
            raise InputError(
                "the calibration table was made without the rig's refresh section. Run "
                "`hil calibrate` again."
            )
