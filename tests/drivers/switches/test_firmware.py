"""The sketch that `hil init` writes, compiled and run under simavr against the real driver."""

import csv
import os
import re
import shutil
import subprocess
import tty
from pathlib import Path

import numpy as np
import pytest
import serial

import hil
from drivers.switches.sequencer import SerialSequencer
from tests.support import run_process, skip_unless_ci, wait_until

CYCLES_PER_US = 16
PINS = [*(f"D{n}" for n in range(2, 14)), "A0", "A1", "A2", "A3"]
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")


def build(folder, chip="atmega328p", clock_hz=16_000_000, variant="standard"):
    """As the Arduino IDE does: on its core, whose `main` starts the timers before `setup`."""
    core = ARDUINO / "cores/arduino"
    command = (
        f"avr-gcc -mmcu={chip} -DF_CPU={clock_hz}L -Os -Wall -ffunction-sections -Wl,--gc-sections "
        f"-I{core} -I{ARDUINO}/variants/{variant} -include Arduino.h -o {chip}-{clock_hz} "
        f"{core}/main.cpp {core}/wiring.c {core}/hooks.c -x c++ sequencer/sequencer.ino"
    )
    return run_process(*command.split(), cwd=folder)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    if not (shutil.which("avr-g++") and Path("/usr/include/simavr").is_dir() and ARDUINO.is_dir()):
        skip_unless_ci("avr-g++, simavr or the Arduino core is missing")
    folder = tmp_path_factory.mktemp("firmware")
    hil.init_rig(folder, layout="single")
    compiled = build(folder)
    assert (compiled.status, "sequencer.ino" in compiled.err) == (0, False), compiled.err
    command = ["cc", "-O2", Path(__file__).with_name("uno.c"), "-lsimavr", "-o", "uno"]
    subprocess.run(command, cwd=folder, check=True, timeout=120)
    return folder


@pytest.mark.parametrize("other", [("atmega2560", 16_000_000, "mega"), ("atmega328p", 8_000_000)])
def test_it_refuses_to_compile_for_another_board(built, other):
    assert "needs an ATmega328P at 16 MHz" in build(built, *other).err


class Board:
    def __init__(self, folder, port):
        self.rig = hil.load_rig(folder / "rig.yaml").with_settings(
            switch={"port": port, "timeout_s": 10, "sequencer": {"boot_delay_s": 0}}
        )
        self.port = port

    def changes(self):
        """(microseconds, word), less the few cycles for which only some ports are written."""
        rows = np.array(re.findall(r"^(\d+) (\d+)\n", Path("pins").read_text(), re.M), int)
        rows = rows.reshape(-1, 2)
        lasting = np.diff(rows[:, 0], append=np.inf) > CYCLES_PER_US
        return [(cycle / CYCLES_PER_US, word) for cycle, word in rows[lasting].tolist()]


@pytest.fixture
def board(built):
    master, slave = os.openpty()
    tty.setraw(slave)
    with Path("pins").open("w") as pins:
        command = [built / "uno", built / "atmega328p-16000000", str(master)]
        with subprocess.Popen(command, pass_fds=[master], stdout=pins) as chip:
            yield Board(built, os.ttyname(slave))
            chip.kill()
    os.close(master)
    os.close(slave)


def word_by_the_pin_table(folder, channels):
    with (folder / "sequencer/pins.csv").open() as file:
        return sum(
            (channel % 100 - 1 >> int(row["control_bit"]) & 1) << PINS.index(row["arduino_pin"])
            for row in csv.DictReader(file)
            for channel in channels
            if int(row["switch"]) == channel // 100
        )


@pytest.mark.parametrize(("slot_us", "count"), [(200, 13), (40, 49), (3000, 2)])
def test_the_pins_follow_the_table_on_time(built, board, slot_us, count):
    states = [frozenset(path.channels) for path in board.rig.wiring.paths[::-1][:count]]
    words = [word_by_the_pin_table(built, state) for state in states]
    cycle = [words[count // 2], *words, *words[::-1]]
    sequencer = SerialSequencer(board.rig.settings.switch, board.rig.wiring)
    sequencer.open()
    sequencer.cycle(states, slot_us)
    wait_until(lambda: len(board.changes()) > 6 * len(cycle))
    times_us, shown = np.array(board.changes()[1 : 5 * len(cycle)]).T
    sequencer.close()
    slots = (times_us - times_us[0]) / slot_us
    assert abs(slots - slots.round()).max() * slot_us < 1
    held = np.repeat(shown[:-1], np.diff(slots.round().astype(int)))
    assert held[: 3 * len(cycle)].tolist() == (cycle * 4)[1 : 3 * len(cycle) + 1]
    wait_until(lambda: board.changes()[-1][1] == 0)


def test_every_pin_is_driven_and_a_damaged_line_changes_nothing(board):
    def spelt(number, digits):
        return bytes(48 + number // 64**place % 64 for place in reversed(range(digits))).decode()

    def with_check(text):  # CRC-8 by long division
        remainder = int.from_bytes(text.encode()) << 8
        while remainder > 0xFF:
            remainder ^= 0x107 << remainder.bit_length() - 9
        return text + spelt(remainder, 2)

    with serial.Serial(board.port, 115200, timeout=20) as line:

        def ask(text):
            line.write(f"{text}\n".encode())
            return line.readline().decode().strip()

        for bit in range(16):
            command = with_check(f"S0?X3{spelt(1 << bit, 3)}")
            assert ask(command) == f"K{command[-2:]}"
        sound = with_check("S0?X3?oo")  # 1000 µs, and every pin
        damaged = [sound.replace("oo", "on", 1), sound[:-3], "", "x" * 400]
        damaged += map(with_check, ("S0013?oo", "S0?X3?op", "S0?X3@00", "S0?X1" + "1" * 65))
        assert [ask(text) for text in damaged] == ["E"] * len(damaged)
        assert ask("?") == "hil-sequencer 2"
    assert [word for _, word in board.changes()] == [1 << bit for bit in range(16)]
