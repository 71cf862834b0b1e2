"""The calibration in force on one connection: the rig's table, and the receivers' offsets."""

from collections.abc import Sequence

from calibration.correction import Correction, ReceiverOffsets, usable_point
from calibration.look import Look
from calibration.routines import receiver_offsets
from calibration.table import Point, Table
from drivers.array.geometry import Direction
from drivers.array.wiring import PathGroup
from drivers.dwell import RadioState
from drivers.support.errors import HardwareError, InputError, NoSignalError
from hil.bench.connection import Connection
from hil.bench.scans import refresh_groups
from hil.rig.rig import Rig


class Alignment:
    def __init__(self, rig: Rig, table: Table | None, connection: Connection) -> None:
        self.offsets: ReceiverOffsets | None = None
        self._rig = rig
        self._table = table
        self._connection = connection

    def correction(self, radio: RadioState) -> Correction:
        """What to divide out, or an error that says why no bearing could be trusted."""
        point = self._point(radio)
        self.inject()
        if point is not None:
            self._require_offsets(point, radio)
        return Correction(point, self.offsets, self._rig.settings.calibration_limits)

    def refresh(self, source: Direction | None, samples: int) -> None:
        """Measure the offsets on a source in a known direction."""
        point = self._point(self._connection.state())
        look = self._look(source, refresh_groups(self._rig, point.dead if point else ()), samples)
        self.offsets = receiver_offsets(self._rig.grid, look, point)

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

    def _point(self, radio: RadioState) -> Point | None:
        if self._table is None:
            return None
        rig, limits = self._rig, self._rig.settings.calibration_limits
        return usable_point(self._table, rig.grid, rig.live()[1].paths, radio, limits)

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
