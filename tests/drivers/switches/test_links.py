"""Boot loaders, USB adapters and VISA and HID libraries, as their sources describe them."""

import sys
import time
from contextlib import closing
from types import SimpleNamespace

import pytest
import serial

import hil
from drivers.switches.sequencer import SerialSequencer
from drivers.switches.settings import SwitchSettings
from drivers.switches.transports import transport_for
from tests.drivers.switches.stand_in import pty_answering


def test_an_old_nanos_boot_loader_is_left_in_peace():
    """ATmegaBOOT_168.c starts the sketch 1.2 s after the last byte that it heard."""
    starts_at, swallowed = [time.monotonic() + 1.5], []

    def board(line):
        if time.monotonic() < starts_at[0]:
            starts_at[0] = time.monotonic() + 1.2
            return swallowed.append(line)
        return "hil-sequencer 2\n" if line == "?" else f"K{line[-2:]}\n"

    rig = hil.load_rig(hil.init_rig(layout="single", size=(2, 4))[0])
    with pty_answering(board) as port:
        settings = rig.settings.switch.model_copy(update={"port": port})
        with closing(SerialSequencer(settings, rig.wiring)) as sequencer:
            starts_at[0] = time.monotonic() + 1.5
            sequencer.open()
    assert swallowed == []


def opened(port):
    transport = transport_for(
        SwitchSettings(driver="scpi", port=port, visa_library="@py", timeout_s=5)
    )
    transport.open()
    return closing(transport)


def test_a_serial_port_is_asked_for_low_latency(monkeypatch):
    asked = []
    monkeypatch.setattr(serial.Serial, "set_low_latency_mode", lambda _, on: asked.append(on))
    with pty_answering(str) as port, opened(port):
        assert asked == [True]


def test_pyvisa_py_opens_a_serial_port_that_it_cannot_clear():
    with pty_answering(lambda line: "1\n") as port, opened(f"visa:ASRL{port}::INSTR") as transport:
        transport.write(b"*OPC?\n")
        assert transport.read(wait=True) == b"1\n"


def test_a_hidraw_node_goes_to_hidraw_and_a_refusal_gives_the_udev_rule(monkeypatch):
    def open_path(path):
        raise OSError(f"no right to {path.decode()}")

    monkeypatch.setitem(sys.modules, "hid", None)
    device = SimpleNamespace(open_path=open_path)
    monkeypatch.setitem(sys.modules, "hidraw", SimpleNamespace(device=lambda: device))
    with pytest.raises(OSError, match=r'no right to /dev/hidraw0.*udev rule .*"20ce"'):
        opened("hid:/dev/hidraw0")
