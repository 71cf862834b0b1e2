"""Rig files and wiring tables, as people save them and as they get them wrong."""

import codecs
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hil
from drivers.array.geometry import Grid
from drivers.array.wiring import SignalPath
from drivers.array.wiring_table import read_wiring
from tests.support import ROOT, SEEDED, shared

RIG = """\
array:
  size: [2, 2]
  spacing_mm: 62.4  # λ/2 at 2.4 GHz
  reference: [0, 0]
radio:
  driver: pluto
  uri: ip:127.0.0.1:1
  carrier_hz: 2400000000
  sample_rate_hz: 2500000
  gain_db: 30
  serial: "0017"
switch:
  driver: scpi
  port: COM3
wiring: wiring.csv
pilot:
  kind: tone
  offset_hz: -156250
acquisition:
  main: {count: 4, samples: 100}
calibration: none
""".replace("λ/2", "½ wave")
TABLE = "x,y,receiver,channels\n0,0,0,\n-1,0,1,101 201\n0,-1,1,101 202\n-1,-1,1,102\n"
PATHS = {
    SignalPath((0, 0), 0),
    SignalPath((-1, 0), 1, (101, 201)),
    SignalPath((0, -1), 1, (101, 202)),
    SignalPath((-1, -1), 1, (102,)),
}
GRID = Grid((2, 2), (1.0, 1.0))
ENCODINGS = st.sampled_from(
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r"])


def load(rig=RIG, table=TABLE):
    for name, content in (("rig.yaml", rig), ("wiring.csv", table)):
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return hil.load_rig("rig.yaml")


def test_the_shared_rigs_load_as_they_stand():
    pluto = hil.load_rig(shared("rigs/pluto-7x7.yaml"))
    assert (pluto.settings.radio.carrier_hz, pluto.grid.pitch_m, len(pluto.wiring.paths)) == (
        2.4e9,
        (0.0624, 0.0624),
        49,
    )
    assert list(hil.load_rig(shared("rigs/measured-4x4.yaml")).grid.xs) == [-2, -1, 0, 1]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2400000000", "2.4e9"),
        ("2400000000", "2.4 GHz"),
        ("2400000000", "2400MHz"),
        ("2400000000", "2_400_000_000"),
        ("2500000", "2.5 MS/s"),
        ("gain_db: 30", "gain_db: 030"),
        ("gain_db: 30", "gain_db:\t30\u00a0dB"),
        ("samples: 100", "samples: 0100"),
        ("samples: 100", "samples: 100.0"),
        ('"0017"', "0017"),
        ('"0017"', "“0017”"),
        ("-156250", "−156.25 kHz"),
        ("62.4", "6.24 cm"),
        ("62.4", "[62.4, 62.4]"),
        ("[2, 2]", "2x2"),
        ("pluto", "Pluto"),
        ("\n  ", "\n\t"),
        ("array:", "---\narray:\n  disabled:"),
        ("  driver: scpi", "  <<: {driver: scpi, port: other}"),
    ],
)
def test_other_spellings_give_the_same_rig(old, new):
    assert load(RIG.replace(old, new)).settings.model_dump() == load().settings.model_dump()


def test_spacing_in_wavelengths():
    assert load(
        RIG.replace("spacing_mm: 62.4", "spacing_wavelengths: [0.5, 0.25]")
    ).grid.pitch_m == pytest.approx((0.062457, 0.031228), abs=1e-6)


@SEEDED
@given(ENCODINGS, LINE_ENDS)
def test_any_editors_encoding(encoding, line_end):
    assert load(RIG.replace("\n", line_end).encode(encoding)).settings == load().settings


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2400000000", "2.4", r"line 8: radio.carrier_hz: 2.4 reads as 2.4 Hz.*give the unit"),
        ("2400000000", "2,4 GHz", r"line 8: .*decimal point"),
        ("2400000000", ".nan", r"line 8: .*not a number"),
        ("2400000000", "9 GHz", r"line 5: radio: carrier_hz of 9e\+09 is outside"),
        (
            "gain_db: 30",
            "gain_db: 30\n  gain_db: 40",
            r"line 11: duplicate key 'gain_db', first on line 10",
        ),
        ("pluto", "plutoo", r"line 6: radio.driver: must be .*'pluto'.*, not plutoo"),
        ("gain_db", "gian_db", r"line 10: radio.gian_db: unknown key. Did you mean gain_db\?"),
        (
            "samples:",
            "sample:",
            r"line 20: acquisition.main.sample: unknown key. Did you mean samples\?",
        ),
        ("samples: 100", "samples: 1e9", r"line 20: acquisition.main.samples: must be less than"),
        ("samples: 100", "samples: 8.000", r"line 20: .*units or thousands"),
        ("count: 4", "count: 5", r"line 20: acquisition.main.count: 5 is more than"),
        ("calibration: none", "", r"calibration: is missing.*calibration: none"),
        ("  uri: ip:127.0.0.1:1\n", "", r"no default address"),
        ("ip:127.0.0.1:1", "'ip:'", r"line 7: .*never scans"),
        ("-156250", "500", r"line 16: pilot: .*too near DC"),
        ("-156250", "2 MHz", r"outside the band"),
        ("[2, 2]", "[4, 1]", r"line 1: array: .*in a line"),
        ("[2, 2]", "[1000, 1000]", r"line 2: array.size\[0\]: must be less than or equal to 64"),
        (
            "reference: [0, 0]",
            "reference: [1, 0]",
            r"line 4: array.reference: \(1, 0\) is off the 2x2 grid",
        ),
        ("reference: [0, 0]", "disabled: [[0, 0]]", r"is disabled"),
        ("driver: scpi", "driver: mock", r"mock switch moves nothing"),
        ("switch:\n  driver: scpi\n  port: COM3\n", "", r"switch: is missing"),
        ("  kind: tone", "\tkind: tone", r"line 17: .*Indent with spaces"),
        ("wiring.csv", "gone.csv", r"gone.csv: cannot be read"),
        ("array:", "x: " + "[" * 5000, r"line 1: over the limit"),
        ("array:", "a: &a [*a]\narray:", r"over the limit"),
        (
            "array:",
            "a0: &a0 [1]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12))
            + "array:",
            "over the limit",
        ),
        ("array:", "#" * 300_000 + "\narray:", "over the limit"),
    ],
    ids=lambda value: value[:24],
)
def test_a_wrong_rig_names_the_line_the_key_and_the_cause(old, new, message):
    with pytest.raises(hil.InputError, match=message):
        load(RIG.replace(old, new))


@st.composite
def spreadsheets(draw):
    encoding, delimiter = draw(ENCODINGS), draw(st.sampled_from(",;\t"))
    minus = draw(st.sampled_from("-–" if encoding == "cp1252" else "-–−"))
    columns = draw(st.permutations(["x", "y", "receiver", "channels", "Länge"]))
    case = draw(st.sampled_from([str.lower, str.upper, str.title]))
    number = draw(st.sampled_from(["{}", "{}.0", " {} ", '"{}"', "{:03d}"]))
    lines = draw(
        st.sampled_from([[], ["Bench 2, March"], [f"Rig{delimiter * 4}", ""], [f"sep={delimiter}"]])
    )
    lines = [*lines, delimiter.join(map(case, columns))]
    for path in draw(st.permutations(sorted(PATHS))):
        cells = dict(
            zip(
                ["x", "y", "receiver"],
                map(number.format, [*path.element, path.receiver]),
                strict=True,
            )
        )
        cells |= {
            "channels": " ".join(map(str, draw(st.permutations(path.channels)))),
            "Länge": '"1,5 m; é"',
        }
        lines += [delimiter.join(cells[name] for name in columns).replace("-", minus)]
        lines += draw(st.sampled_from([[], [""], [delimiter * 4]]))
    return draw(LINE_ENDS).join(lines).encode(encoding)


@SEEDED
@given(spreadsheets())
def test_any_spreadsheets_table_reads_like_the_clean_one(content):
    Path("wiring.csv").write_bytes(content)
    assert set(read_wiring(Path("wiring.csv"), GRID).paths) == PATHS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("101 202", "201 101", r"lines 3 and 4: one path is given to two elements"),
        ("1,102", "1,101", r"lines 3 and 5: the paths overlap"),
        ("1,102", "1,", r"the paths overlap"),
        ("-1,-1,", "1,-1,", r"line 5: \(1, -1\) is off the 2x2 grid"),
        ("-1,-1,", "-1.5,-1,", r"line 5, column x: '-1.5' is not a whole number"),
        ("-1,-1,", "#REF!,-1,", r"line 5, column x: '#REF!' is not a number"),
        ("-1,-1,1", "-1,-1,", r"line 5, column receiver: the cell is empty"),
        ("-1,-1,1,102\n", "", r"no row reaches \(-1, -1\)"),
        ("-1,-1,1,102\n", "-1,-1,1,102\n" * 2, r"line 6: repeats line 5"),
        ("101 202", "101,202", r"line 4: more cells than the header"),
        ("101 202", "101202", r"line 4: .*separated by spaces"),
        ("0,0,0,", "0,0,1,103", r"only one receiver.*no phase reference"),
        ("0,0,0,", "0,0,2,", r"has receivers 0 to 1"),
        ("receiver", "rx", r"no header row"),
        ("channels", "channels,X", r"line 1: two columns are 'x'"),
    ],
)
def test_a_wrong_table_names_the_line_and_the_cause(old, new, message):
    with pytest.raises(hil.InputError, match=message):
        load(table=TABLE.replace(old, new))


def test_files_that_are_not_text_are_refused():
    for content in (b"PK\x03\x04\x00\x00\x08\x00abc", codecs.BOM_UTF16_LE + b"x\x00y"):
        with pytest.raises(hil.InputError, match="UTF-8"):
            load(table=content)


def damage(text):
    pieces = re.findall(r"\w+|\W", text)
    odd = st.sampled_from(
        [
            "",
            "0",
            "-1",
            "1e999",
            "nan",
            "[]",
            "{}",
            "null",
            "&a ",
            "*a",
            "!!set ",
            "\n",
            "\x00",
            '"',
            ": ",
            "? ",
            "9" * 5000,
        ]
    )
    edits = st.dictionaries(
        st.integers(0, len(pieces) - 1), odd | st.text(max_size=3), min_size=1, max_size=3
    )
    return edits.map(
        lambda changes: "".join(changes.get(n, piece) for n, piece in enumerate(pieces))
    )


@settings(SEEDED, max_examples=200)
@given(damage(RIG) | st.binary(max_size=40) | st.just(RIG), damage(TABLE) | st.just(TABLE))
def test_damaged_files_load_or_are_refused_by_name(rig, table):
    try:
        assert len(load(rig, table).wiring.banks) == 2
    except hil.InputError as error:
        assert re.search(r"rig\.yaml|wiring|cannot be read|not a regular file", str(error))


@pytest.mark.parametrize("name", ["mock", "pluto-tree", "fmcomms5-banks"])
def test_the_shipped_rigs_find_their_source(name, request):
    rig = hil.load_rig(ROOT / "configs" / f"{name}.yaml")
    if name == "mock":
        with hil.Testbed(rig) as testbed:
            assert testbed.acquire().error_deg < 1
        return
    request.getfixturevalue("libiio")
    with hil.Emulator(rig.with_calibration(None)) as emulator:
        with hil.Testbed(emulator.rig) as testbed:
            table = hil.calibrate(rig, [hil.take_look(testbed, emulator.scene.source, 4096)])
        emulator.scene.source = hil.Direction(200, 40)
        with hil.Testbed(emulator.rig.with_calibration(table)) as testbed:
            assert testbed.acquire().bearing.direction.separation_deg(emulator.scene.source) < 1


def test_too_many_pilots_and_too_close_ones_are_told_in_plain_words(rig):
    pilots = [{"name": f"u{n}", "kind": "tone", "offset_hz": 2e4 * (n + 1)} for n in range(17)]
    with pytest.raises(hil.InputError, match="pilots: must list at most 16 entries"):
        rig.with_settings(pilot=None, pilots=pilots)
    with pytest.raises(hil.InputError, match=r"must be [\d.]+ kHz apart"):
        rig.with_settings(
            pilot=None, pilots=pilots[:2], acquisition={"preliminary": {"samples": 512}}
        )
