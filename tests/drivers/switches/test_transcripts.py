"""Each dialect byte for byte, through pyserial and a pty, against fixed scripts."""

import os
import select
import threading
from contextlib import contextmanager

import pytest

import hil
from tests.drivers.switches.stand_in import switch_on

ROUTES = [(101, 201), (101, 202), (102, 301)]
A, B, C = map(frozenset, ROUTES)
NO_ERROR = (b"SYST:ERR?\n", b'+0,"No error"\n')


@contextmanager
def scripted(script, routes=ROUTES, **settings):
    """Fails on any byte that the script does not expect, and on any step left over."""
    master, slave = os.openpty()
    left, received = list(script), bytearray()
    stop = threading.Event()

    def device():
        while (ready := select.select([master], [], [], 0.01)[0]) or not stop.is_set():
            received.extend(os.read(master, 4096) if ready else b"")
            while left and received.startswith(left[0][0]):
                command, reply = left.pop(0)
                del received[: len(command)]
                os.write(master, reply)

    thread = threading.Thread(target=device)
    thread.start()
    switch = switch_on(os.ttyname(slave), routes, **settings)
    try:
        yield switch
    finally:
        switch.close()
        stop.set()
        thread.join(5)
        os.close(master)
        os.close(slave)
        assert (bytes(received), left) == (b"", [])


def scpi(command):
    return [(command + b"\n*OPC?\n", b"1\n"), NO_ERROR]


def refuses_compound(probe):
    """A line with semicolons gets no reply, and leaves an error."""
    return [(probe + b"\n", b""), (b"SYST:ERR?\n", b'-113,"Undefined header"\n'), *[NO_ERROR] * 3]


OPENING = [NO_ERROR, NO_ERROR, *scpi(b"ROUT:OPEN:ALL"), (b"ROUT:CLOS? (@101)\n", b"0\n")]
PROBE = b"ROUT:OPEN (@101);*OPC?;CLOS? (@101);*ESR?"
SCPI_START = [
    *OPENING,
    *refuses_compound(PROBE),
    (b"ROUT:CLOS? (@101,102,201,202,301)\n", b"0,0,0,0,0\n"),
]
COMPOUND_START = [
    *[*OPENING, (PROBE + b"\n", b"1;0;+128\n"), NO_ERROR, NO_ERROR],
    (b"*OPC?;ROUT:CLOS? (@101,102,201,202,301);*ESR?\n", b"1;0,0,0,0,0;+0\n"),
    (b"ROUT:CLOS (@101,201);*OPC?;CLOS? (@101,201);*ESR?\n", b"1;1,1;+0\n"),
]
A_TO_B = b"ROUT:OPEN (@201);*WAI;CLOS (@202);*OPC?;CLOS? (@101,201,202);*ESR?\n"


def test_scpi_breaks_before_it_makes_and_sends_only_changes():
    script = [
        *SCPI_START,
        *scpi(b"ROUT:CLOS (@101,201)"),
        (b"ROUT:CLOS? (@101,201)\n", b"1,1\n"),
        *scpi(b"ROUT:OPEN (@201)"),
        (b"ROUT:CLOS? (@201)\n", b"0\r\n"),
        *scpi(b"ROUT:CLOS (@202)"),
        (b"ROUT:CLOS? (@101,202)\n", b"1,1\n"),
        *scpi(b"ROUT:OPEN (@101,202)"),
    ]
    with scripted(script, driver="scpi") as switch:
        switch.open()
        assert [switch.select(state) for state in (A, A, B)] == [2, 0, 2]
        with pytest.raises(hil.InputError, match="two paths would feed one receiver"):
            switch.select(A | C)
        assert switch.operations == {101: 1, 201: 2, 202: 1}


def test_scpi_takes_one_line_a_move_where_the_instrument_does():
    script = [
        *COMPOUND_START,
        (A_TO_B, b"1;1,0,1;+0\n"),
        (b"ROUT:OPEN (@101,202);*OPC?;*ESR?\n", b"1;+0\n"),
    ]
    with scripted(script, driver="scpi") as switch:
        switch.open()
        assert [switch.select(state) for state in (A, B)] == [2, 2]


@pytest.mark.parametrize(
    ("replies", "cause"),
    [
        ([(A_TO_B, b"1;1,1,1;+0\n")], "channel 201 did not open"),
        ([(A_TO_B, b"1;0,0,1;+0\n")], "channel 101 did not close"),
        ([(A_TO_B, b"1;1,0,1;+8\n"), (b"SYST:ERR?\n", b'+913,"Module failed"\n')], "Module failed"),
    ],
)
def test_one_line_checks_as_much_as_several(replies, cause):
    with scripted([*COMPOUND_START, *replies], driver="scpi") as switch:
        switch.open()
        switch.select(A)
        with pytest.raises(hil.HardwareError, match=cause):
            switch.select(B)


def test_scpi_list_read_back_and_an_old_error_queue():
    script = [
        (b"SYST:ERR?\n", b'1,1\n-113,"Undefined header"\n'),
        (b"SYST:ERR?\n", b'-350,"Queue overflow"\n'),
        (b"SYST:ERR?\n", b'0,"No error"\n'),
        *scpi(b":OPEN:ALL"),
        *refuses_compound(b":OPEN (@7);*OPC?;:CLOS?;*ESR?"),
        (b":CLOS?\n", b"(@)\n"),
        *scpi(b":CLOS (@7,8)"),
        (b":CLOS?\n", b"(@7:8,25)\n"),
        *scpi(b":OPEN (@7,8)"),
    ]
    words = {
        "readback": "list",
        "close": ":CLOS",
        "open": ":OPEN",
        "open_all": ":OPEN:ALL",
        "query": ":CLOS?",
    }
    with scripted(script, [(7, 8), (9,)], driver="scpi", scpi=words) as switch:
        switch.open()
        switch.select(frozenset({7, 8}))


def test_scpi_finds_out_what_the_mainframe_lacks():
    script = [
        *[NO_ERROR, NO_ERROR, (b"ROUT:OPEN:ALL\n*OPC?\n", b"1\n")],
        (b"SYST:ERR?\n", b'-113,"Undefined header"\n'),
        *scpi(b"ROUT:OPEN (@7,9)"),
        *[(b"ROUT:CLOS? (@7)\nSYST:ERR?\n", b'-108,"Parameter not allowed"\n'), NO_ERROR],
        *refuses_compound(b"ROUT:OPEN (@7);*OPC?;CLOS?;*ESR?"),
        (b"ROUT:CLOS?\n", b"(@9)\n"),
    ]
    with (
        scripted(script, [(7,), (9,)], driver="scpi") as switch,
        pytest.raises(hil.HardwareError, match="channel 9 did not open"),
    ):
        switch.open()


def test_scpi_cards_that_release_by_themselves_are_never_told_to_open():
    script = [
        NO_ERROR,
        NO_ERROR,
        *refuses_compound(b"*OPC?;*ESR?"),
        *scpi(b"ROUT:CLOS (@111)"),
        *scpi(b"ROUT:CLOS (@112)"),
    ]
    with scripted(
        script, [(111,), (112,)], driver="scpi", scpi={"self_releasing": True}, verify=False
    ) as switch:
        switch.open()
        switch.select(frozenset({111}))
        switch.select(frozenset({112}))


def test_nothing_is_closed_after_a_relay_fails_to_open():
    script = [
        *SCPI_START,
        *scpi(b"ROUT:CLOS (@101,201)"),
        (b"ROUT:CLOS? (@101,201)\n", b"1,1\n"),
        *scpi(b"ROUT:OPEN (@201)"),
        (b"ROUT:CLOS? (@201)\n", b"1\n"),
    ]
    with scripted(script, driver="scpi") as switch:
        switch.open()
        switch.select(A)
        with pytest.raises(hil.HardwareError, match="channel 201 did not open"):
            switch.select(B)


@pytest.mark.parametrize(
    ("replies", "cause"),
    [
        ([b"1\n", b'-222,"Data out of range"\n'], "Data out of range"),
        ([b"1"], "no reply to .*, only b'1'"),
        ([b"\xff\xfe\n"], "answered"),
        ([b"1\n1\n"], "unasked"),
    ],
)
def test_scpi_errors_name_the_port_and_the_cause(replies, cause):
    steps = zip([b"ROUT:CLOS (@101,201)\n*OPC?\n", b"SYST:ERR?\n"], replies, strict=False)
    with scripted([*SCPI_START, *steps], driver="scpi") as switch:
        switch.open()
        with pytest.raises(hil.HardwareError, match=f"switch scpi on /dev/.*{cause}"):
            switch.select(A)


def test_dowkey_polls_until_the_move_is_complete():
    fine, busy, done = (
        (b"SYST:ERR?\r\n", b"0,NO ERROR\r\n"),
        (b"*OPC?\r\n", b"0\r\n"),
        (b"*OPC?\r\n", b"1\r\n"),
    )

    def at(switch, position):
        return b":SWIT%d?\r\n" % switch, b"%d\r\n" % position

    script = [
        *[fine, fine, (b"*OPC?;:SWIT1?;:SYST:ERR?\r\n", b""), fine, fine],
        *[at(1, 0), at(2, 4), at(3, 0), (b":SWIT2 0\r\n", b""), done, at(2, 0), fine],
        *[(b":SWIT1 1\r\n:SWIT2 1\r\n", b""), busy, busy, done, at(1, 1), at(2, 1), fine],
        *[(b":SWIT2 2\r\n", b""), done, at(1, 1), at(2, 2), fine],
        *[(b":SWIT1 0\r\n:SWIT2 0\r\n", b""), done, fine],
    ]
    with scripted(script, driver="dowkey") as switch:
        switch.open()
        switch.select(A)
        switch.select(B)


def test_jfw_skips_its_greeting_and_reports_errors():
    def said(command, source):
        return command + b"\r", b"Output #1 set to Input #%d\r\n" % source

    script = [
        (b"RO1\r", b"Connection Open 50MS-287\r\nOutput #1 set to Input #0\r\n"),
        *[
            *[said(b"RO1", 0)] * 3,
            said(b"SOR1 4", 4),
            said(b"RO1", 4),
            said(b"SOR1 14", 14),
            said(b"RO1", 14),
        ],
        (b"SOR1 4\rRO1\r", b"Syntax Error\r\n"),
    ]
    with scripted(script, [(104,), (114,)], driver="jfw") as switch:
        switch.open()
        switch.select(frozenset({104}))
        switch.select(frozenset({114}))
        with pytest.raises(hil.HardwareError, match="Syntax Error"):
            switch.select(frozenset({104}))


def test_numato_writes_whole_words_from_code_tables():
    def gpio(command, result=b""):
        return b"gpio " + command + b"\r", b"gpio " + command + b"\n\r" + result + b">"

    switches = {
        1: {"pins": [0, 1], "codes": [2, 1]},
        2: {"pins": [4, 5, 6, 7], "codes": [7, 3], "off_code": 8},
        3: {"pins": [8]},
    }
    script = [
        gpio(b"notify off", b"\r\n# 0001 0000 FFFF\r\ngpio notify disabled\n\r"),
        gpio(b"readall", b"FFFF\n\r"),
        *[gpio(b"iomask 01f3"), gpio(b"iodir fe0c"), gpio(b"writeall 0080")],
        *[gpio(b"readall", b"0080\n\r")] * 2,
        *[gpio(b"writeall 0072"), gpio(b"readall", b"FE7E\n\r")],
        *[
            gpio(b"writeall 0081"),
            gpio(b"readall", b"0081\n\r"),
        ],
    ]
    with scripted(script, driver="numato", numato={"width": 16, "switches": switches}) as switch:
        switch.open()
        switch.select(A)
        switch.select(C)


def test_a_template_dialect():
    template = {
        "close": "S{switch}P{port:02d}",
        "open": "S{switch}X",
        "open_all": "RESET",
        "ack": "ok",
        "error": "bad",
    }
    template |= {"query": "LIST", "state": "on: {channels}"}
    script = [
        *[(b"LIST\r\n", b"on: 301\r\n"), (b"RESET\r\n", b"ok\r\n")],
        *[(b"LIST\r\n", b"on:\r\n")] * 3,
        *[(b"S1P01\r\n", b"ok\r\n"), (b"S2P01\r\n", b"ok\r\n"), (b"LIST\r\n", b"on: 101, 201\r\n")],
        (b"S1X\r\nS2X\r\nS1P02\r\nS3P01\r\nLIST\r\n", b"ok\r\nok\r\nbad port\r\n"),
    ]
    with scripted(script, driver="template", template=template, terminator="crlf") as switch:
        switch.open()
        switch.select(A)
        with pytest.raises(hil.HardwareError, match="bad port"):
            switch.select(C)


def test_a_board_that_can_only_be_known_by_its_banner_must_send_it():
    template = {"close": "SWI:ON {port}", "banner": "READY", "boot_delay_s": 0.05}
    with (
        scripted([], driver="template", template=template, timeout_s=0.1) as switch,
        pytest.raises(hil.HardwareError, match="banner"),
    ):
        switch.open()


def test_switches_that_cannot_open_are_not_combined_into_one_receiver():
    with scripted(
        [(b"1:1\n", b"")],
        [(101,), (201,)],
        driver="template",
        template={"close": "{switch}:{port}"},
    ) as switch:
        switch.open()
        switch.select(frozenset({101}))
        with pytest.raises(hil.InputError, match="two paths"):
            switch.select(frozenset({201}))


def test_the_settling_time_is_waited_after_the_read_back(monkeypatch):
    script = [
        *SCPI_START,
        *scpi(b"ROUT:CLOS (@101,201)"),
        (b"ROUT:CLOS? (@101,201)\n", b"1,1\n"),
        *scpi(b"ROUT:OPEN (@101,201)"),
    ]
    with scripted(script, driver="scpi", settle_ms=30) as switch:
        switch.open()
        waits = []
        monkeypatch.setattr(
            "drivers.switches.switch.time.sleep", lambda s: waits.append((s, switch.closed))
        )
        switch.select(A)
        assert waits == [(0.03, A)]


def one_line(command, reply=b"1;+0", end=b"\n"):
    return command + end, reply + b"\n"


@pytest.mark.parametrize(("model", "first"), [("Keysight 34970A", 111), ("34980a", 1101)])
def test_keysight_rf_cards(model, first):
    def numbered(line):
        return line.format(*range(first, first + 4)).encode()

    script = [
        *[NO_ERROR, NO_ERROR, (numbered("ROUT:CLOS? (@{0},{1},{2},{3})\n"), b"0,0,1,0\n")],
        one_line(numbered("ROUT:CLOS (@{2});*OPC?;CLOS? (@{0});*ESR?"), b"1;0;+0"),
        *[NO_ERROR, NO_ERROR],
        one_line(numbered("ROUT:CLOS (@{1});*OPC?;CLOS? (@{1});*ESR?"), b"1;1;+0"),
    ]
    with scripted(script, [(first,), (first + 1,)], model=model) as switch:
        switch.open()
        assert switch.closed == {first + 2}
        switch.select(frozenset({first + 1}))


def test_keithley_2700():
    fine = (b"SYST:ERR?\r\n", b'0,"No error"\n')
    script = [
        *[fine, fine, (b"ROUT:MULT:OPEN (@101,102)\r\n*OPC?\r\n", b"1\n"), fine],
        one_line(b"ROUT:MULT:OPEN (@101);*OPC?;CLOS?;*ESR?", b"1;(@217);0", b"\r\n"),
        *[fine, fine, one_line(b"*OPC?;ROUT:MULT:CLOS?;*ESR?", b"1;(@217);0", b"\r\n")],
        one_line(b"ROUT:MULT:CLOS (@102);*OPC?;CLOS?;*ESR?", b"1;(@102,217);0", b"\r\n"),
        one_line(b"ROUT:MULT:OPEN (@102);*OPC?;*ESR?", b"1;0", b"\r\n"),
    ]
    with scripted(script, [(101,), (102,)], model="2700") as switch:
        switch.open()
        switch.select(frozenset({102}))


def test_keithley_s46_opens_every_throw_and_confirms_each_break():
    script = [
        *[NO_ERROR, NO_ERROR, *scpi(b":OPEN (@7,8,9,10,11,12)")],
        *[one_line(b":OPEN (@7);*OPC?;:CLOS?;*ESR?", b"1;(@);0"), NO_ERROR, NO_ERROR],
        one_line(b"*OPC?;:CLOS?;*ESR?", b"1;(@);0"),
        one_line(b":CLOS (@7);*OPC?;:CLOS?;*ESR?", b"1;(@7);0"),
        one_line(b":OPEN (@7);*OPC?;:CLOS?;*ESR?", b"1;(@7);0"),
    ]
    with scripted(script, [(7,), (8,)], model="S46") as switch:
        switch.open()
        switch.select(frozenset({7}))
        with pytest.raises(hil.HardwareError, match="channel 7 did not open"):
            switch.select(frozenset({8}))


def told(*pairs):
    return [(command + b"\r\n", reply + b"\n\r") for command, reply in pairs]


@pytest.mark.parametrize(
    ("model", "routes", "script"),
    [
        (
            "RC-4SPDT-A18",
            [(302,), (301,)],
            told(*[(b"SWPORT?", b"1")] * 4, (b"SETC=1", b"1"), (b"SWPORT?", b"5")),
        ),
        (
            "RC-2SP6T-A12",
            [(205,), (201,)],
            told(
                *[
                    (b":SP6TB:STATE?", b"3"),
                    (b":SP6TB:STATE:0", b"1"),
                    *[(b":SP6TB:STATE?", b"0")] * 2,
                ],
                *[(b":SP6TB:STATE:5", b"1"), (b":SP6TB:STATE?", b"5"), (b":SP6TB:STATE:0", b"1")],
            ),
        ),
        (
            "USB-2SP4T-63H",
            [(203,), (201,)],
            told(
                *[(b":SP4T:B:STATE?", b"1")] * 4,
                (b":SP4T:B:STATE:3", b"1"),
                (b":SP4T:B:STATE?", b"3"),
            ),
        ),
        (
            "ZTM-4SP8T-12",
            [(407,), (401,)],
            told(
                *[
                    (b":SP8T:4:STATE?", b"0"),
                    (b":SP8T:4:STATE:0", b"1"),
                    *[(b":SP8T:4:STATE?", b"0")] * 2,
                ],
                *[
                    (b":SP8T:4:STATE:7", b"1 - Success"),
                    (b":SP8T:4:STATE?", b"7"),
                    (b":SP8T:4:STATE:0", b"1"),
                ],
            ),
        ),
    ],
)
def test_mini_circuits(model, routes, script):
    with scripted(script, routes, model=model) as switch:
        switch.open()
        switch.select(frozenset(routes[0]))
