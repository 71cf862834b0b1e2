"""Every module has a room, and imports run down the list of rooms."""

import ast
import inspect
import re

import pytest

import hil
from tests.support import ROOT

# Rooms on one line are peers, and do not import each other.
ROOMS = [
    "hil.__init__ hil.__main__",
    "hil._packages",
    "hil.cli",
    "hil.experiments",
    "hil.views",
    "hil.site",
    "hil.bench",
    "hil.control",
    "hil.rig",
    "hil.selection",
    "hil.estimation",
    "calibration",
    "drivers.__init__",
    "drivers.emulators",
    "drivers.mock",
    "drivers.adi drivers.switches drivers.positioners drivers.recording",
    "drivers.capture",
    "drivers.pilot",
    "drivers.dwell",
    "drivers.array",
    "drivers.support",
]
DEPTHS = {room: depth for depth, peers in enumerate(ROOMS) for room in peers.split()}
PACKAGES = ("hil", "calibration", "drivers")
FILES = sorted(file for package in PACKAGES for file in (ROOT / package).rglob("*.py"))


def room_of(module):
    (room,) = (room for room in DEPTHS if f"{module}.".startswith(f"{room}."))
    return room


def upward_imports(module, source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [f"{alias.name}.__init__" for alias in node.names]
    own = room_of(module)
    ours = [name for name in names if name.partition(".")[0] in PACKAGES]
    return [
        name
        for name in ours
        if not (name == "hil.__version__" and own.startswith("hil."))
        and (name == "hil.__version__" or (room_of(name) != own and _no_deeper(name, own)))
    ]


def _no_deeper(name, own):
    return DEPTHS[room_of(name)] <= DEPTHS[own]


def test_imports_run_down_the_rooms():
    modules = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in FILES}
    found = {name: upward_imports(name, file.read_text()) for name, file in modules.items()}
    assert {name: wrong for name, wrong in found.items() if wrong} == {}


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("drivers.dwell", "from drivers.pilot.reading import Reading"),
        ("drivers.adi.radio", "def late():\n    import drivers.switches.line"),
        ("calibration.look", "from hil import __version__"),
        ("hil.estimation.fit", "from hil import rig"),
    ],
)
def test_an_import_the_wrong_way_is_caught(module, source):
    assert upward_imports(module, source)


def test_every_package_says_what_belongs_in_it():
    for folder in {file.parent for file in FILES}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text())), folder


def test_the_tests_mirror_the_rooms():
    for file in (ROOT / "tests").rglob("test_*.py"):
        assert (ROOT / file.parent.relative_to(ROOT / "tests")).is_dir(), file


def test_every_public_name_loads():
    assert all(callable(getattr(hil, name)) for name in hil.__all__)
    assert all(f"import {name} as {name}" in inspect.getsource(hil) for name in hil.__all__)


def test_every_public_name_is_described_and_returns_only_public_types():
    for name in hil.__all__:
        own = getattr(hil, name)
        assert not (own.__doc__ or f"{name}(").startswith(f"{name}("), name
        methods = [
            f for key, f in vars(own).items() if name in ("Rig", "Testbed") and key[0] != "_"
        ]
        for function in filter(inspect.isfunction, [own, *methods]):
            returned = re.findall(
                r"(?:hil|drivers|calibration)[\w.]*\.(\w+)", str(function.__annotations__["return"])
            )
            assert set(returned) <= set(hil.__all__), function
