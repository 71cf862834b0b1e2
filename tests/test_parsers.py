"""Whatever a parser is given, it returns a value or raises a HilError.

Each has a sound sample, which is damaged byte by byte or, if it is JSON, value by value.
"""

import gzip
import io
import json
import tarfile
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hil
from calibration.storage import table_to_json
from drivers.support.errors import HilError
from drivers.switches import patterns
from drivers.switches.line import Line
from drivers.switches.settings import SwitchSettings
from hil.rig.yaml_file import Document
from tests.drivers.recording.test_kraken import frame
from tests.support import SEEDED, write_sigmf

ODD_VALUES = [
    None,
    True,
    -1,
    0,
    2**70,
    1e308,
    -1e308,
    float("nan"),
    "",
    "x",
    "../x",
    [],
    [[]],
    {},
    [0, 0],
    {"a": 1},
]
ODD_BYTES = [
    b"\0",
    b"\xff" * 8,
    b"\n",
    b"{",
    b"}",
    b"[",
    b"-1",
    b"1e999",
    b"9" * 30,
    b"&a",
    b"*a",
    b": ",
]


class Replies:
    """A transport that gives these bytes, a line at a time."""

    asked = False

    def __init__(self, data):
        self._stream = io.BytesIO(data)

    def write(self, data):
        pass

    def read(self, wait):
        return self._stream.readline() if wait else b""


def framed(data):
    line = Line(SwitchSettings(driver="scpi", port="unopened", timeout_s=0.02))
    line._transport = Replies(data)
    return line.queries([("A?", r"\d+"), ("B?", r"[01,]+")], error="ERR")


def templated(data):
    state, _, reply = data.decode("latin-1").partition("\n")
    keys = {
        "driver": "template",
        "port": "unopened",
        "template": {"close": "S {port}", "query": "G", "state": state},
    }
    Document("rig", "", keys, {}).parse(SwitchSettings)
    return patterns.parse(state, reply)


def from_file(name, read):
    def parse(data):
        Path(name).write_bytes(data)
        return read(name)

    return parse


def packed(kind):
    """With no time or owner in it, so that its bytes are the same in every run."""
    stream = io.BytesIO()
    opened = zipfile.ZipFile(stream, "w") if kind == "zip" else tarfile.TarFile(None, "w", stream)
    with opened as archive:
        for name in ("r.sigmf-meta", "r.sigmf-data"):
            content, member = Path(name).read_bytes(), tarfile.TarInfo(name)
            member.size = len(content)
            if kind == "zip":
                archive.writestr(zipfile.ZipInfo(name), content)
            else:
                archive.addfile(member, io.BytesIO(content))
    return stream.getvalue() if kind == "zip" else gzip.compress(stream.getvalue(), mtime=0)


def parsers():
    """By name, a sound sample and its parser. It writes their files in the working folder."""
    live = hil.load_rig(hil.init_rig(radio="mock", circle=3, layout="direct", site=True)[0])
    with hil.Testbed(live.with_settings(mock={"coupling_db": -15})) as testbed:
        table = hil.calibrate(live, [hil.take_look(testbed, testbed.scene.source, 256)])
    Path("files.yaml").write_text(
        "array: {circle: {count: 3, radius_mm: 30}}\npilot: "
        "{kind: tone, offset_hz: 100 kHz}\ncalibration: none"
    )
    rig, rate = hil.load_rig("files.yaml"), {"core:sample_rate": 2.4e6}
    rows = np.exp(2j * np.pi * np.arange(192) / 24) * np.ones((3, 1)) + np.random.default_rng(
        0
    ).normal(0, 0.05, (3, 192))
    write_sigmf("r", rows, **rate)
    for number, row in enumerate(rows):
        write_sigmf(f"m{number}", row[None], **rate)
    schedule = {
        "hil:schedules": [[[32 * n, 32, [element]] for n, element in enumerate([0, 1, 2, 2, 1, 0])]]
    }
    captures = [{"core:sample_start": 0, "core:frequency": 2.4e9, "hil:schedule": 0}]
    stepped = write_sigmf("s", rows[:1], captures=captures, **rate, **schedule)
    points = [{"point": [*own, 0]} for own in rig.grid.positions_m(rig.grid.elements).tolist()]
    members = {
        "core:streams": [{"name": f"m{n}"} for n in range(3)],
        "spatial:element_geometry": points,
    }

    def recording(name):
        return from_file(name, lambda name: hil.estimate_recording(rig, name))

    return {
        "framing": (b"12\r\n0,1,1\r\n", framed),
        "patterns": (b"{switch}={port:02d} {bits:02x}\n> 1=03 0f", templated),
        "table": (json.dumps(table_to_json(table)).encode(), from_file("t.json", hil.load_table)),
        "tar": (packed("tar"), recording("a.sigmf.gz")),
        "zip": (packed("zip"), recording("a.sigmf.zip")),
        "collection": (
            json.dumps({"collection": members}).encode(),
            recording("c.sigmf-collection"),
        ),
        "schedule": (stepped.read_bytes(), recording("s.sigmf-meta")),
        "frame": (frame(rows), recording("f.iqf")),
        "site": (Path("site.yaml").read_bytes(), from_file("s.yaml", hil.load_site)),
    }


def with_a_value_changed(node, data):
    if not isinstance(node, dict | list) or not node or data.draw(st.integers(0, 7)) == 7:
        return data.draw(st.sampled_from(ODD_VALUES))
    key = data.draw(st.sampled_from(sorted(node) if isinstance(node, dict) else range(len(node))))
    node[key] = with_a_value_changed(node[key], data)
    return node


def damaged(sound, data):
    if sound.startswith(b'{"') and data.draw(st.integers(0, 3)) < 3:
        return json.dumps(with_a_value_changed(json.loads(sound), data)).encode()
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, min(len(sound), 256 if b"kraken" in sound else 9999)))
        new = data.draw(st.binary(max_size=4) | st.sampled_from(ODD_BYTES))
        sound = sound[:at] + new + sound[at + data.draw(st.sampled_from([len(new), 0, 1, 9999])) :]
    return sound


@pytest.mark.parametrize(
    "name",
    ["framing", "patterns", "table", "tar", "zip", "collection", "schedule", "frame", "site"],
)
def test_any_input_gives_a_value_or_a_hil_error(name):
    sound, parse = parsers()[name]
    assert parse(sound)

    @settings(SEEDED, max_examples=80)
    @given(st.data())
    def holds(data):
        with suppress(HilError):
            parse(damaged(sound, data))

    holds()
