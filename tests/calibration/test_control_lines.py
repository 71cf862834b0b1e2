"""Control lines that are open, stuck, bridged, reversed or inverted."""

import re

import pytest
import yaml

import hil
from benchmarks.wiring import sound_rig, verdicts
from drivers.mock.devices import MockSequencer
from tests.support import directions, saved, trials, write_rig

THREE = ["--source", "30,60", "--source", "140,30", "--source", "250,20", "--samples", 2048]
CABLES = {"random_phases": True, "gain_error_db": 1, "snr_db": 20}


def seeing(change):
    return {1: [change(code) + 1 for code in range(8)]}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda code: code & 0b110, "D2 (control bit 0 of switch 1) is open or stuck"),
        (lambda code: code | 0b100, "D4 (control bit 2 of switch 1) is open or stuck"),
        (lambda code: code & 0b010, "D2 (control bit 0 of switch 1) is open or stuck; D4"),
        (lambda code: code | 3 * (code & 3 > 0), "D2 (control bit 0 of switch 1) and D3"),
        (lambda code: code if code > 5 else code & 1, "D4 (control bit 2 of switch 1) are bridged"),
    ],
)
def test_both_commands_name_the_line(tmp_path, cli, change, words):
    rig = write_rig(tmp_path, (2, 4), "single", mock=CABLES | {"reached_ports": seeing(change)})
    ran = cli("doctor", rig.path)
    assert (ran.status, words in ran.out) == (3, True), ran.out
    cli("calibrate", rig.path, "--source", "30,40", "--samples", 2048, "-o", "t.json").failed(
        3, words
    )


class Harness(MockSequencer):
    """Two levels of eight-way switches on six wires. Each switch gets `change` of its code."""

    def __init__(self, scene, change):
        super().__init__(scene)
        self._change = change

    def _made(self, state):
        root, leaf = ([channel % 100 - 1 for channel in sorted(state)] + [0, 0])[:2]
        codes = {switch: leaf if switch > 1 else root for switch in range(1, 10)}
        return frozenset(100 * n + self._change(n, code) + 1 for n, code in codes.items())

    def cycle(self, states, slot_us):
        super().cycle([self._made(state) for state in states], slot_us)

    def select(self, channels):
        return super().select(self._made(channels))


def through(rig, change):
    return Harness(hil.Testbed(rig).scene, change)


def looks_at(rig, switch, sources):
    with hil.Testbed(rig, switch=switch) as testbed:
        looks = []
        for testbed.scene.source in sources:
            looks.append(hil.take_look(testbed, testbed.scene.source, 1024))
    return looks


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda n, code: code & 6 if n == 1 else code, "D2 (control bit 0 of switch 1) is"),
        (
            lambda n, code: code & 5 if n > 1 else code,
            "D6 (control bit 1 of switches 2, 3, 4, 5) is",
        ),
        (lambda n, code: code | 4 if n == 3 else code, "D7 (control bit 2 of switch 3) is"),
    ],
)
def test_in_a_tree_too(tmp_path, change, words):
    rig = write_rig(tmp_path, (3, 11), dialect="sequencer", mock=CABLES)
    with pytest.raises(hil.HardwareError, match=re.escape(f"faulty: {words} open or stuck.")):
        looks_at(rig, through(rig, change), [hil.Direction(30, 40)])


def test_one_leaf_of_a_tree_with_two_lines_crossed(tmp_path):
    rig = write_rig(tmp_path, (3, 11), dialect="sequencer", mock=CABLES)
    crossed = through(rig, lambda n, code: [0, 2, 1, 3, 4, 6, 5, 7][code] if n == 4 else code)
    looks = looks_at(
        rig, crossed, [hil.Direction(*own) for own in ((30, 40), (150, 30), (260, 50))]
    )
    with pytest.raises(hil.HardwareError, match=re.escape("`pins: [4, 3, 5]` for switch 4")):
        hil.calibrate(rig, looks)


@pytest.mark.parametrize("change", [lambda code: code, lambda code: code & 6])
def test_equal_cables_on_an_axis_hide_the_answer_and_it_says_so(tmp_path, change):
    mock = {"source": {"azimuth_deg": 90, "polar_deg": 35}, "reached_ports": seeing(change)}
    (check,) = (
        c
        for c in hil.diagnose(write_rig(tmp_path, (2, 4), "single", mock=mock))
        if c.name == "elements"
    )
    assert (check.status, "cannot be told apart" in check.detail) == ("warning", True)


@pytest.mark.parametrize(
    ("change", "fits"),
    [
        (lambda code: 7 - code, "codes: [7, 6, 5, 4, 3, 2, 1, 0]"),
        (lambda code: int(f"{code:03b}"[::-1], 2), "pins: [2, 1, 0]"),
        (lambda code: code ^ 2, "codes: [2, 3, 0, 1, 6, 7, 4, 5]"),
        (lambda code: code << 1 & 7 | code >> 2, "pins: [2, 0, 1]"),
    ],
)
def test_three_directions_give_the_pins_or_codes_that_fit(tmp_path, cli, change, fits):
    rig = write_rig(tmp_path, (2, 4), "single", mock=CABLES | {"reached_ports": seeing(change)})
    cli("calibrate", rig.path, *THREE, "-o", "t.json").failed(3, f"`{fits}` for switch 1")
    assert not (tmp_path / "t.json").exists()
    # Sending port n's new code, on the new pins, must reach port n.
    keys = {"pins": [0, 1, 2], "codes": range(8)} | yaml.safe_load(fits)
    words = [
        sum((code >> bit & 1) << pin for bit, pin in enumerate(keys["pins"]))
        for code in keys["codes"]
    ]
    assert [change(word) for word in words] == [*range(8)]


def test_directions_that_would_hide_an_inverted_line_say_so(tmp_path, cli):
    """Along y, the second changes no phase, and the third changes each row's by half a turn."""
    rig = write_rig(
        tmp_path, (2, 4), "single", mock={"reached_ports": seeing(lambda code: code ^ 2)}
    )
    sources = ["--source", "30,40", "--source", "150,30", "--source", "260,50", "--samples", 2048]
    ran = cli("calibrate", rig.path, *sources, "-o", "t.json")
    assert "cannot show" in ran.out
    assert "inverted control line" in ran.out


def test_swapped_cables_are_refused_unasked_and_one_direction_says_what_it_cannot_see(
    tmp_path, cli
):
    rig = write_rig(tmp_path, (3, 3), mock=CABLES)
    (three,) = cli("calibrate", rig.path, *THREE, "-o", "t.json", "--json").results
    assert (three["warnings"], three["notes"]) == ([], [])
    assert max(one.error_deg for one in trials(rig.with_calibration("t.json"), directions(3))) < 1
    rig = saved(rig.with_settings(mock={"swapped": [[[1, 1], [-1, 0]]]}))
    cli("calibrate", rig.path, *THREE, "-o", "u.json").failed(3, "(-1, 0) and (1, 1) are swapped")
    assert "cannot reveal" in cli("calibrate", rig.path, *THREE[:2], "-o", "u.json").out


def test_sound_rigs_of_mixed_kinds_are_not_accused(tmp_path):
    """The first of the 200 in `make bench ONLY=wiring`."""
    said = [word for number in range(6) for word in verdicts(sound_rig(tmp_path, number))]
    assert [word for word in said if "accused" in word] == []
    assert said.count("passed") > 7
