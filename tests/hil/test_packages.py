"""A lab's own files that share a name with our top-level packages."""

import os
import sys
from pathlib import Path

import pytest

from tests.support import HIL, run_process

MARKS_ITSELF = "open('was-run', 'w').close()\n"
ACQUIRE = (
    "import sys, hil\n"
    "with hil.Testbed(hil.load_rig(sys.argv[1])) as testbed:\n"
    "    print(round(testbed.acquire().bearing.azimuth_deg))\n"
)
THEIRS = ["calibration.py", "calibration/__init__.py", "drivers.py", "drivers/__init__.py"]


def place(name, text=MARKS_ITSELF):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)
    return str(Path(name.removesuffix("/__init__.py")).resolve())


def assert_told_to_rename(theirs, rig):
    last_line = run_process(sys.executable, "script.py", rig.path).err.splitlines()[-1]
    assert last_line.startswith(f"ImportError: {theirs} hides")
    assert "Rename it" in last_line


@pytest.mark.parametrize("name", THEIRS)
def test_a_script_is_told_which_file_to_rename_and_the_command_just_works(rig, name):
    theirs = place(name)
    place("script.py", ACQUIRE)
    assert_told_to_rename(theirs, rig)
    assert run_process(*HIL, "run", rig.path, "--json").results[0]["error_deg"] < 1
    assert not Path("was-run").exists()


def test_a_file_on_the_python_path_stops_the_command_by_name(rig):
    theirs = place("lab/drivers.py")
    ran = run_process(*HIL, "run", rig.path, env={**os.environ, "PYTHONPATH": "lab"})
    ran.failed(2, f"{theirs} hides", "lab_drivers.py")
    assert not Path("was-run").exists()


def test_a_file_that_the_script_imported_itself_is_named_too(rig):
    theirs = place("calibration.py", "GAINS = 1\n")
    place("script.py", f"import calibration\n{ACQUIRE}")
    assert_told_to_rename(theirs, rig)


def test_plain_folders_of_those_names_are_no_obstacle(rig):
    place("calibration/table.json", "{}")
    place("drivers/notes.txt", "")
    place("script.py", ACQUIRE)
    assert run_process(sys.executable, "script.py", rig.path).out == "30\n"


def test_what_needs_no_calibration_works_beside_a_labs_own():
    place("calibration.py", "GAINS = 7\n")
    place(
        "script.py",
        "import hil\nhil.estimate_direction, hil.Bearing, hil.Direction, hil.select(3, 4)\n"
        "import calibration\nprint(calibration.GAINS)",
    )
    assert run_process(sys.executable, "script.py").out == "7\n"
