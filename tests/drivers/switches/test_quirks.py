"""Switches as their manuals and public firmware say they behave."""

import re
import sys
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

import hil
from drivers.array.wiring import SignalPath
from drivers.emulators.loopback import LoopbackServer
from tests.drivers.switches.stand_in import standing_in, switch_on
from tests.support import directions, saved, write_rig

PORTS = [(101,), (102,), (103,)]


def visit(switch, routes=PORTS):
    for route in routes:
        switch.select(frozenset(route))


def test_with_no_ack_the_bytes_are_given_their_time_on_the_wire(monkeypatch):
    template = {"close": "SELECT ANTENNA {port}"}
    with standing_in(
        lambda line: "",
        PORTS,
        driver="template",
        template=template,
        baud=300,
        parity="even",
        stop_bits=2,
    ) as switch:
        waits = []
        monkeypatch.setattr(time, "sleep", waits.append)
        switch.select(frozenset({101}))
    assert sum(waits) == pytest.approx(17 * 12 / 300, abs=0.2)


def test_latching_firmware_is_released_port_by_port_and_may_be_silent():
    on, most = {2}, [0]

    def r591(line):
        if line == "SWI:ON?":
            return "".join(f"{port}\r\n" for port in sorted(on))
        (on.add if line.startswith("SWI:ON") else on.discard)(int(line[-1]))
        most[0] = max(most[0], len(on))
        return ""

    words = {
        "close": "SWI:ON {port}",
        "open": "SWI:OFF {port}",
        "query": "SWI:ON?",
        "state": "{port}",
    }
    for _ in range(2):  # the second time, all is open from the start
        with standing_in(r591, PORTS, driver="template", template=words) as switch:
            visit(switch)
            assert (on, most) == ({3}, [1])
        time.sleep(0.05)


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        ("{line}\r\nRF{port} ON\r\n> ", {"ack": "RF{port} ON"}),
        ("Switching...\r\nRF{port} ON\r\nA=1 B=0 C=0\r\n", {"ack": "RF{port} ON"}),
        ("Selected\r\nRF{port} ON\r\n", {"ack": "Selected\nRF{port} ON"}),
        ("{line}\r\nhmc> ", {"prompt": "hmc>"}),
    ],
)
def test_echoes_prompts_and_several_lines(reply, words):
    heard = []

    def sketch(line):
        heard.append(line)
        return reply.format(line=line, port=line[-1])

    with standing_in(
        sketch, PORTS, driver="template", template={"close": "rf {port}", **words}
    ) as switch:
        visit(switch, PORTS * 2)
    assert heard == ["rf 1", "rf 2", "rf 3"] * 2


def test_an_ack_for_another_port_is_refused():
    words = {"close": "rf {port}", "ack": "RF{port} ON"}
    with standing_in(lambda _: "RF1 ON\r\n", PORTS, driver="template", template=words) as switch:
        visit(switch, PORTS[:1])
        with pytest.raises(hil.HardwareError, match="answered 'rf 3' with 'RF1 ON'"):
            visit(switch, PORTS[2:])


def test_letters_and_bit_fields():
    heard = []
    words = {"close": "W{letter}{bits:02x}", "ack": "k"}
    with standing_in(
        lambda line: heard.append(line) or "k\n",
        [(205,), (208,)],
        driver="template",
        template=words,
    ) as switch:
        visit(switch, [(205,), (208,)])
    assert heard == ["WB10", "WB80"]


def test_a_surplus_reply_on_a_socket_is_noticed():
    def serve(client):
        while client.recv(100):
            client.sendall(b"\r\n\r\nOK\r\n\r\nOK\r\n")

    with closing(LoopbackServer(serve)) as server:
        words = {"close": "P{port}", "ack": "OK"}
        with closing(
            switch_on(f"socket://127.0.0.1:{server.port}", PORTS, driver="template", template=words)
        ) as switch:
            switch.open()
            with pytest.raises(hil.HardwareError, match="unasked"):
                visit(switch)


def test_a_dowkey_transfer_switch_goes_to_1_when_told_0():
    at = {"1": "2", "2": "0"}

    def matrix(line):
        if match := re.fullmatch(r":SWIT(\d) (\d)", line):
            at[match[1]] = "1" if match.groups() == ("1", "0") else match[2]
            return ""
        replies = {"*OPC?": "1", "SYST:ERR?": "0,NO ERROR", ":SWIT1?": at["1"], ":SWIT2?": at["2"]}
        return replies[line] + "\r\n" if line in replies else ""

    routes = [(101, 201), (102, 201), (202,)]
    with standing_in(matrix, routes, driver="dowkey") as switch:
        visit(switch, routes)
        assert at == {"1": "2", "2": "2"}


def test_a_dowkey_is_asked_about_once_a_move_and_never_believed_early():
    state = SimpleNamespace(at="0", still_at=0.0, polls=0)

    def one(command):
        if command.startswith(":SWIT1 "):
            state.at, state.still_at = command[-1], time.monotonic() + 0.03
            return None
        state.polls += command == "*OPC?"
        is_still = time.monotonic() >= state.still_at
        return {"*OPC?": str(int(is_still)), ":SWIT1?": state.at}.get(command, "0,NO ERROR")

    def matrix(line):
        replies = [*filter(None, map(one, line.split(";")))]
        return ";".join(replies) + "\r\n" * bool(replies)

    with standing_in(matrix, PORTS, driver="dowkey") as switch:
        visit(switch)
        state.polls = 0
        for route in PORTS * 4:
            switch.select(frozenset(route))
            assert time.monotonic() >= state.still_at
    assert 12 <= state.polls <= 24  # asked every 5 ms, it would be about 80


def test_a_numato_board_with_128_pins_left_notifying():
    board = {"notifying": True, "word": "0" * 32}

    def numato(line):
        board["notifying"] &= line != "gpio notify off"
        if line.startswith("gpio writeall"):
            board["word"] = line.split()[-1]
        result = {"gpio readall": board["word"], "gpio notify off": "gpio notify disabled"}.get(
            line, ""
        )
        return (
            f"{line}\n\r{result}\n\r>"
            + f"\n\r# {'1' * 32} {'0' * 32} {'F' * 32}" * board["notifying"]
        )

    pins = {"width": 128, "switches": {1: {"pins": [126, 127]}}}
    with standing_in(numato, PORTS, driver="numato", numato=pins) as switch:
        visit(switch)
    assert board["word"] == "8" + "0" * 31


def test_a_blocking_matrix_is_released_before_another_output_takes_the_antenna():
    held = {}

    def matrix(line):
        _, output, antenna = line.split()
        if antenna != "0" and any(antenna == a for o, a in held.items() if o != output):
            return "BUSY\n"
        held[output] = antenna
        return "OK\n"

    paths = [SignalPath((a, 0), out - 1, (100 * out + a,)) for out in (1, 2) for a in (1, 2)]
    words = {
        "close": "set {switch} {port}",
        "open": "set {switch} 0",
        "ack": "OK",
        "error": "BUSY",
        "self_releasing": True,
    }
    with standing_in(matrix, paths, driver="template", template=words) as switch:
        visit(switch, [(101, 202), (102, 201)])
        assert held == {"1": "2", "2": "1"}


def test_all_controllers_break_before_any_makes():
    heard = []
    words = {"close": "S{port}", "open": "S0", "ack": "k", "self_releasing": True}
    boxes = [lambda line, n=n: heard.append(n + line) or "k\n" for n in "ab"]
    routes = [(101, 1101), (102, 1102), (103,)]
    with standing_in(
        boxes, routes, driver="template", template=words, each=[{}, {"channel_offset": 1000}]
    ) as switch:
        visit(switch, routes[:1])
        heard.clear()
        visit(switch, routes[1:])
        assert heard == ["aS0", "bS0", "aS2", "bS2", "bS0", "aS3"]


def test_serial_settings_reach_pyserial(monkeypatch):
    port = SimpleNamespace(open=lambda: 1 / 0)
    monkeypatch.setattr(
        "serial.serial_for_url", lambda url, **keys: vars(port).update(keys) or port
    )
    keys = {"data_bits": 7, "parity": "odd", "stop_bits": 2, "rtscts": True, "dtr": False}
    with pytest.raises(hil.HardwareError):
        switch_on("COM9", [(111,), (112,)], model="34970A", **keys).open()
    assert (port.bytesize, port.parity, port.stopbits, port.rtscts, port.dtr) == (
        7,
        "O",
        2,
        True,
        False,
    )
    assert (port.xonxoff, port.baudrate) == (True, 57_600)


def test_hid_opens_only_the_named_box_and_sends_whole_reports(monkeypatch):
    opened, sent, replies = [], [], []

    def write(report):
        sent.append(report)
        replies.append(list(b"*" + (b"1" if b"STATE:" in report else b"3") + b"\xff" * 62))
        return len(report)

    device = SimpleNamespace(
        open=lambda *ids: opened.append(ids),
        set_nonblocking=lambda on: None,
        write=write,
        read=lambda size, timeout_ms: replies.pop(0) if replies else [],
        close=lambda: None,
    )
    monkeypatch.setitem(sys.modules, "hid", SimpleNamespace(device=lambda: device))
    with closing(switch_on("hid:11801", PORTS, model="USB-1SP8T-63H")) as switch:
        switch.open()
        sent.clear()
        device.read = lambda size, timeout_ms: (
            [*replies.pop(0)[:1], ord("1"), *[0] * 62] if replies else []
        )
        visit(switch, PORTS[:1])
    assert opened == [(0x20CE, 0x0022, "11801")]
    assert sent == [
        (b"\0*" + text).ljust(65, b"\0") for text in (b":SP8T:STATE:1", b":SP8T:STATE?")
    ]


@pytest.mark.parametrize("port", ["hid:", "visa:?*::INSTR", "telnet://"])
def test_an_address_that_would_search_is_refused(tmp_path, port):
    with pytest.raises(hil.InputError, match="never searches"):
        write_rig(tmp_path, driver="pluto", switch={"port": port})


def test_a_typo_cannot_close_two_throws_of_an_s46(tmp_path):
    rig = write_rig(tmp_path, (3, 3), driver="pluto", dialect="S46")
    table = rig.path.with_name("wiring.csv")
    table.write_text(table.read_text().replace(",1 8\n", ",8 9\n"))
    with pytest.raises(hil.InputError, match="8 and 9 are two ports of one switch"):
        hil.load_rig(rig.path)


MODELS = [
    "34970A",
    "34980A",
    "2700",
    "S46",
    "RC-2SP6T-A12",
    "RC-8SPDT-A18",
    "USB-1SP8T-63H",
    "ZTM-6SP6T-26",
    "pluto_gpo",
]


@pytest.mark.parametrize("model", MODELS)
def test_init_writes_a_rig_that_works_on_the_emulator(cli, libiio, model):
    assert cli("init", "whole", "--switch", model).status == 0
    assert cli("init", "--switch", model, "--size", 4).status == 0
    rig = hil.load_rig("rig.yaml").with_settings(calibration="none", mock={"random_phases": False})
    with hil.Emulator(rig) as emulator:
        with hil.Testbed(emulator.rig) as testbed:
            for emulator.scene.source in directions(2):
                found = testbed.acquire()
                assert found.bearing.direction.separation_deg(emulator.scene.source) < 1
                assert (found.bearing.flags, found.reconnects) == ((), 0)
        assert emulator.switch.clashes == 0
        assert not any(getattr(port.firmware, "damaged", False) for port in emulator.switch_ports)


def test_controllers_of_different_kinds_in_one_rig(tmp_path, cli, libiio):
    kinds = [
        {"driver": "scpi", "port": "a"},
        {"driver": "dowkey", "port": "b", "channel_offset": 200},
    ]
    rig = write_rig(tmp_path, (5, 5), driver="pluto", switch=None, switches=kinds[:1])
    table = rig.path.with_name("wiring.csv")
    table.write_text(table.read_text().replace(" 4", " 5").replace(" 3", " 4").replace(" 2", " 3"))
    with hil.Emulator(rig.with_settings(switches=kinds)) as emulator:
        emulator.write_rig("e.yaml")
        assert cli("run", "e.yaml", "--json").results[0]["azimuth_deg"] == pytest.approx(
            30, abs=0.3
        )
        assert min(port.traffic.exchanges for port in emulator.switch_ports) > 5
        assert emulator.switch.clashes == 0


def test_the_doctor_warns_when_nothing_confirms_a_move(tmp_path, cli, libiio):
    words = {"ack": None, "query": None, "state": None, "boot_delay_s": 0.05}
    rig = write_rig(
        tmp_path,
        (3, 3),
        driver="pluto",
        dialect="template",
        switch={"template": words, "settle_ms": 20},
    )
    with hil.Emulator(rig, paced=True) as emulator:
        emulator.write_rig("e.yaml")
        assert "nothing confirms a move" in cli("doctor", "e.yaml").out


@pytest.mark.parametrize(("true_ms", "given_ms"), [(0, 0), (15, 20), (15, 14), (40, 39)])
def test_the_doctor_measures_the_settling_time(tmp_path, cli, true_ms, given_ms):
    rig = write_rig(tmp_path, (3, 3), switch={"settle_ms": given_ms}, mock={"settle_ms": true_ms})
    elements = cli("doctor", saved(rig).path, "--json").results[4]
    assert elements["settling_ms"] == pytest.approx(true_ms, abs=0.25)
    assert ("too short" in elements["detail"]) == (true_ms > given_ms)


def test_a_switch_far_too_slow_for_the_scan_is_named(tmp_path, cli):
    rig = write_rig(tmp_path, (3, 3), switch={"settle_ms": 1}, mock={"settle_ms": 20})
    assert "settle_ms of 1 is too short: the RF settles 20" in cli("doctor", rig.path).out
