"""An AD936x's four general-purpose outputs, which a Pluto brings out to test points."""

from typing import Any

from drivers.adi.link import Link

_MODE_REGISTER, _MANUAL = 0x26, 0x10
_LEVEL_REGISTER, _LEVEL_SHIFT = 0x27, 4  # the levels are its high nibble


class GpoPins:
    """On the receiving radio's own connection. The pins that no switch uses are left alone."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._others = 0

    def drive(self, mask: int, word: int) -> bool:
        def take_over(device: Any) -> int:
            chip = device._ctrl
            self._others = chip.reg_read(_LEVEL_REGISTER) & 0xFF & ~(mask << _LEVEL_SHIFT)
            chip.reg_write(_LEVEL_REGISTER, self._others | word << _LEVEL_SHIFT)
            chip.reg_write(_MODE_REGISTER, chip.reg_read(_MODE_REGISTER) | _MANUAL)
            return int(chip.reg_read(_MODE_REGISTER))

        if not self._link.call("take over its GPO pins", take_over) & _MANUAL:
            raise self._link.fault("its GPO pins did not go into manual mode. Restart it.")
        return True

    def update(self, word: int | None, read: bool) -> int | None:
        def work(device: Any) -> int | None:
            if word is not None:
                device._ctrl.reg_write(_LEVEL_REGISTER, self._others | word << _LEVEL_SHIFT)
            return int(device._ctrl.reg_read(_LEVEL_REGISTER)) >> _LEVEL_SHIFT if read else None

        return self._link.call("set its GPO pins", work)
