import json

import pytest

import hil
from tests.support import saved, write_rig


def test_a_healthy_emulated_rig(tmp_path, cli, libiio):
    with hil.Emulator(write_rig(tmp_path, driver="fmcomms5")) as emulator:
        emulator.write_rig("e.yaml")
        checks = cli("doctor", "e.yaml", "--json").results
        assert [check["check"] for check in checks] == [
            "libraries",
            "radio",
            "switch",
            "pilot",
            "elements",
            "calibration",
        ]
        assert checks[3]["offset_hz"] == pytest.approx(156_250 + 1700, abs=20)
        assert checks[3]["snr_db"] == pytest.approx(10, abs=0.3)
        emulator.faults.always("switch_garbled")
        ran = cli("doctor", "e.yaml", "--json")
    assert (ran.status, json.loads(ran.out.splitlines()[-1])["check"]) == (3, "switch")


@pytest.mark.parametrize("dead", [[[-3, 2], [1, 1]], [[0, 0]]])
def test_dead_elements_are_marked_on_the_map(rig, cli, dead):
    ran = cli("doctor", saved(rig.with_settings(mock={"dead": dead})).path)
    rows = {
        int(line.split()[0]): line.split()[1:]
        for line in ran.out.splitlines()
        if line.strip()[:2].strip(" -").isdigit()
    }
    assert [[x, y] for x in range(-3, 4) for y in range(-3, 4) if rows[y][x + 3] == "DEAD"] == dead
    assert (ran.status, "array.disabled" in ran.out) == (3, True)


def test_weak_elements_are_a_warning(rig, cli):
    rig = saved(rig.with_settings(mock={"gain_error_db": 12, "level_dbfs": -30, "seed": 3}))
    elements = cli("doctor", rig.path, "--json").results[4]
    scene = hil.Testbed(rig).scene
    weakest = min(rig.wiring.paths, key=lambda path: abs(scene.path_gain(path, 2.4e9)))
    assert (elements["status"], elements["dead"]) == ("warning", [])
    assert list(weakest.element) in elements["weak"]


@pytest.mark.parametrize(
    ("mock", "status", "words"),
    [
        ({"source_on": False}, 4, "Turn the source on"),
        ({"carrier_offset_hz": 500e3}, 4, "+656.2 kHz"),
        ({"level_dbfs": 3}, 3, "Lower radio.gain_db"),
        ({"conjugate_iq": True}, 2, "conjugated"),
    ],
)
def test_pilot_faults_come_with_a_remedy(rig, cli, mock, status, words):
    ran = cli("doctor", saved(rig.with_settings(mock=mock)).path)
    assert (ran.status, words in ran.out.replace("656.3", "656.2")) == (status, True), ran.out


@pytest.mark.parametrize(
    ("size", "layout", "receiver"),
    [
        ((3, 3), "reference", 1),
        ((7, 7), "reference", 1),
        ((5, 5), "banks", 2),
        ((3, 3), "direct", 4),
    ],
)
def test_an_inverted_receiver_is_named(tmp_path, cli, size, layout, receiver):
    rig = write_rig(tmp_path, size, layout, mock={"phase_error_deg": 8})
    assert cli("doctor", rig.path, "--json").results[-1]["inverted_receiver"] is None
    inverted = saved(rig.with_settings(mock={"receiver_phase_deg": [0] * receiver + [180]}))
    assert f"Receiver {receiver} is inverted" in cli("doctor", inverted.path).out


@pytest.mark.parametrize("kind", ["tone", "zadoff_chu"])
def test_swapped_i_and_q_are_named(rig, cli, kind):
    swapped = saved(rig.with_settings(pilot={"kind": kind}, mock={"conjugate_iq": True}))
    assert "I and Q are swapped" in cli("doctor", swapped.path).out


def test_the_spectrum_marks_the_pilot_and_strangers(rig, cli):
    others = [
        {"kind": "carrier", "offset_hz": 625e3, "level_db": 6},
        {"kind": "bluetooth", "offset_hz": -625e3, "level_db": 6},
    ]
    path = saved(rig.with_settings(mock={"interferers": others})).path
    pilot = cli("doctor", path, "--json").results[3]
    assert pilot["status"] == "warning"
    assert [tone["offset_hz"] for tone in pilot["strangers"]] == pytest.approx([625e3], abs=100)
    assert pilot["strangers"][0]["level_dbfs"] - pilot["level_dbfs"] == pytest.approx(6, abs=0.3)
    (marks,) = (
        line.split("|")[1]
        for line in cli("doctor", path).out.splitlines()
        if "|" in line and "X" in line
    )
    assert (marks.index("P"), marks.index("X"), marks[16]) == (36, 48, "~")
