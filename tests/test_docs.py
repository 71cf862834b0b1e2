"""The manual's examples are run as written, and its tables are held against the code.

Of a `sh` block, the `hil` commands are run. A `yaml` or `csv` block that starts with `# NAME` is
saved as that file, and any other `yaml` block is part of a rig file.
"""

import csv
import glob
import io
import json
import re
import shlex
import statistics
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

import pytest
import yaml
from pydantic import BaseModel

import hil
from drivers.emulators.faults import FAULTS
from hil.experiments.campaign.results import COLUMNS
from hil.experiments.campaign.settings import CampaignSettings
from hil.rig.settings import RigSettings
from hil.site.site import SiteSettings
from tests.support import HIL, ROOT, saved, shared, wait_until, write_touchstone

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def text_of(*names):
    return "".join((ROOT / name).read_text(encoding="utf-8") for name in names)


def blocks(name, language=r"\w+"):
    return re.findall(rf"^```({language})\n(.*?)^```$", text_of(name), re.MULTILINE | re.DOTALL)


def commands(code):
    """Lazily, since a pattern may match what the command before it wrote."""
    for line in code.splitlines():
        if line.startswith("hil "):
            words = shlex.split(line, comments=True)[1:]
            yield [path for word in words for path in sorted(glob.glob(word)) or [word]]


def page_commands(name):
    for _, code in blocks(name, "sh"):
        yield from commands(code)


def succeed(cli, arguments):
    ran = cli(*arguments)
    assert ran.status == 0, f"hil {' '.join(arguments)}\n{ran.out}{ran.err}"
    return ran


def azimuth_deg(ran):
    assert "DOUBTFUL" not in ran.out
    return float(re.match(r"azimuth +([\d.]+)°", ran.out)[1])


@pytest.mark.parametrize(
    "page",
    ["rig", "calibration", "method", "interference", "rooms", "recordings", "campaigns", "several"],
)
def test_the_examples_run_on_the_mock(cli, page):
    rig = hil.load_rig(hil.init_rig(radio="mock")[0])
    if page == "calibration":
        rough = rig.with_settings(calibration="calibration.json", mock={"random_phases": True})
        write_touchstone(saved(rough, "rig.yaml").with_settings(calibration="none"), "sweeps")
    outputs = {}
    for language, code in blocks(f"docs/{page}.md"):
        if language == "sh":
            outputs |= {" ".join(words): succeed(cli, words).out for words in commands(code)}
        elif name := re.match(r"# (\S+)\n", code):
            Path(name[1]).write_text(code)
        else:
            with hil.Testbed(rig.with_settings(**yaml.safe_load(code))) as testbed:
                assert testbed.acquire().error_deg < 2
    assert outputs
    for command, output in outputs.items():
        if page == "calibration" and "--calibration none" in command:
            assert "DOUBTFUL" in output  # its paths have random phases
        else:
            errors_deg = re.findall(r"([\d.]+)° from the known direction", output)
            assert max(map(float, errors_deg), default=0) < 2, output


def test_the_positioners_guide_calibrates_and_measures_a_ring(cli):
    for arguments in page_commands("docs/positioner.md"):
        succeed(cli, arguments)
    with Path("campaign-results/results.csv").open(encoding="utf-8") as file:
        errors_deg = [float(row["error_deg"]) for row in csv.DictReader(file)]
    assert (len(errors_deg), statistics.median(errors_deg) < 0.15) == (150, True)
    for _, code in blocks("docs/positioner.md", "yaml"):
        hil.load_rig("rig.yaml").with_settings(**yaml.safe_load(code))


def test_the_position_guide_finds_the_source(cli):
    *_, last = (succeed(cli, arguments) for arguments in page_commands("docs/position.md"))
    place_m = [float(own) for own in re.findall(r"[xyz] (\S+) m", last.out)[:3]]
    assert place_m == pytest.approx([2, 1.5, 1], abs=0.05)


def test_the_troubleshooting_guide_leaves_a_trace_and_a_bundle(cli):
    hil.init_rig(radio="mock", size=(3, 3))
    for arguments in page_commands("docs/troubleshooting.md"):
        succeed(cli, arguments)
    assert (Path("fault.zip").exists(), "dwell" in Path("trace.log").read_text()) == (True, True)


def test_the_python_examples_hold():
    hil.init_rig(radio="mock")
    names = {}
    for _, code in blocks("docs/python.md", "python"):
        exec(code, names)
    assert "RelayBoard" in names


@pytest.mark.usefixtures("libiio")
def test_the_readmes_first_day(cli):
    ran = {}
    with ExitStack() as running:
        for arguments in page_commands("README.md"):
            if arguments[0] == "campaign":  # fewer directions, to save half a minute
                campaign = Path("campaign.yaml")
                campaign.write_text(campaign.read_text().replace("random: 50", "random: 2"))
            if arguments[0] != "emulate":
                ran[arguments[0]] = succeed(cli, arguments)
                continue
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            emulator = running.enter_context(subprocess.Popen([*HIL, *arguments], **pipes))
            running.callback(emulator.terminate)
            wait_until(Path("rig.emulated.yaml").exists)
        assert list(ran) == ["init", "doctor", "calibrate", "run", "campaign"]
        assert azimuth_deg(ran["run"]) == pytest.approx(30, abs=0.2)
        emulator.stdin.write(b"source 200,40\n")
        emulator.stdin.flush()
        assert emulator.stderr.readline() == b"ok\n"
        assert azimuth_deg(cli("run", "rig.emulated.yaml")) == pytest.approx(200, abs=0.2)
    assert len(list(Path("recordings").glob("*.sigmf-meta"))) == 1
    assert "Selection methods compared" in Path("campaign-results/report.html").read_text("utf-8")


class Operator(io.StringIO):
    """Moves the source to the next direction before pressing Enter."""

    def __init__(self, scene, directions):
        super().__init__()
        self._scene, self._directions = scene, iter(directions)

    def readline(self):
        self._scene.source = next(self._directions)
        return "\n"


@pytest.mark.usefixtures("libiio")
def test_from_cabling_to_a_first_bearing(cli, monkeypatch):
    init, *steps, run = page_commands("docs/hardware.md")
    succeed(cli, init)
    with hil.Emulator(hil.load_rig("rig.yaml")) as emulator:
        saved(emulator.rig, "rig.yaml")  # the step that sets the address and the port
        for arguments in steps:
            named = re.findall(r"--source (\d+),(\d+)", " ".join(arguments))
            places = [hil.Direction(*map(float, pair)) for pair in named]
            monkeypatch.setattr(sys, "stdin", Operator(emulator.scene, places))
            assert "cannot show" not in succeed(cli, arguments).out
        emulator.scene.source = hil.Direction(100, 45)
        assert azimuth_deg(succeed(cli, run)) == pytest.approx(100, abs=0.2)


@pytest.mark.usefixtures("libiio")
def test_from_parts_to_a_bearing_on_one_receiver(cli, monkeypatch):
    """The source is moved only where the page says so, and starts where the emulator puts it."""
    init, *steps, run = page_commands("docs/sequencer.md")
    succeed(cli, init)
    assert Path("sequencer/pins.csv").read_text().split()[1:] == ["D2,1,0", "D3,1,1", "D4,1,2"]
    with hil.Emulator(hil.load_rig("rig.yaml"), description=shared("iio/pluto.xml")) as emulator:
        saved(emulator.rig, "rig.yaml")  # which puts the emulators in place of the page's addresses
        for arguments in steps:
            named = re.findall(r"--source (\d+),(\d+)", " ".join(arguments))
            places = [hil.Direction(*map(float, pair)) for pair in named]
            monkeypatch.setattr(sys, "stdin", Operator(emulator.scene, places))
            assert places[:1] in ([], [emulator.scene.source])
            assert "cannot" not in succeed(cli, arguments).out
        emulator.scene.source = hil.Direction(100, 45)
        assert azimuth_deg(succeed(cli, run)) == pytest.approx(100, abs=2)


@pytest.mark.usefixtures("libiio")
@pytest.mark.parametrize("dialect", ["scpi", "numato", "template", "pluto_gpo"])
def test_the_switch_examples_drive_the_emulator(dialect):
    sections = [
        yaml.safe_load(code).get("switch", {}) for _, code in blocks("docs/switches.md", "yaml")
    ]
    (section,) = (section for section in sections if section.get("driver") == dialect)
    rig = hil.load_rig(hil.init_rig(size=(3, 3))[0])
    rig = rig.with_settings(switch=section, calibration="none", mock={"random_phases": False})
    with hil.Emulator(rig) as emulator, hil.Testbed(emulator.rig) as testbed:
        assert testbed.acquire().bearing.azimuth_deg == pytest.approx(30, abs=1)


def keys_of(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield name
            yield from keys_of(field.annotation)
    for inner in get_args(kind):
        yield from keys_of(inner)


def test_the_manual_names_every_key(rig):
    with hil.Testbed(rig) as testbed:
        acquisition = testbed.acquire()
        metadata = json.loads(testbed.record(acquisition, "recordings").read_text())
    stored = [key for key in [*metadata["global"], *metadata["captures"][0]] if "hil:" in key]
    for pages, names in (
        (("rig", "hardware", "switches"), [*keys_of(RigSettings), *FAULTS]),
        (("campaigns",), [*keys_of(CampaignSettings), *COLUMNS]),
        (("position",), [*keys_of(SiteSettings)]),
        (("method",), acquisition.to_json()),
        (("recordings",), stored),
        (("python",), hil.__all__),
    ):
        text = text_of(*(f"docs/{page}.md" for page in pages))
        assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
