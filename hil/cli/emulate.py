"""`hil emulate`."""

import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from drivers.support.errors import InputError
from hil.cli import options
from hil.cli.output import emit, note

if TYPE_CHECKING:
    from drivers.array.geometry import Direction
    from drivers.mock.settings import InterfererSettings
    from hil.bench.emulation import Emulator

_COMMANDS = (
    f"source {options.DIRECTION} | splitter | off | on | interferer KIND OFFSET_HZ LEVEL_DB "
    "AZ,POLAR | user NAME AZ,POLAR|off|on | stuck | jam | fault KIND[:PROBABILITY] | clear"
)


def emulate(
    rig_file: options.RigFile,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="The rig file to write. [default: NAME.emulated.yaml, here]"
        ),
    ] = None,
    source: Annotated[
        str | None,
        typer.Option(metavar=options.DIRECTION, help="In place of the rig's mock.source."),
    ] = None,
    fault: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND[:PROBABILITY]",
            help="Inject a fault, such as radio_drop:0.001. May be repeated.",
        ),
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The radio's TCP port; 0 takes a free one.")
    ] = 0,
    switch_socket: Annotated[
        bool, typer.Option("--socket", help="Serve the switch on a socket, not a pty.")
    ] = False,
    one_channel: Annotated[
        bool, typer.Option("--one-channel", help="A Pluto as it leaves the factory.")
    ] = False,
    description: Annotated[
        Path | None,
        typer.Option("--iio", metavar="XML", help="Serve this board's IIO description."),
    ] = None,
    paced: Annotated[
        bool,
        typer.Option("--paced", help="Make the serial line, iiod and the samples take real time."),
    ] = False,
    duration: Annotated[
        float | None, typer.Option(min=0, metavar="SECONDS", help="[default: until Ctrl-C]")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Stand in for the rig's devices on 127.0.0.1, with their real protocols."""
    from hil.bench.emulation import Emulator

    rig = options.rig_with(rig_file)
    if source is not None:
        rig = rig.with_settings(
            mock={"source": {"range_m": None, **options.parse_direction(source).to_json()}}
        )
    emulator = Emulator(
        rig,
        port=port,
        switch_socket=switch_socket,
        one_channel=one_channel,
        description=description,
        paced=paced,
    )
    for wanted in fault or ():
        _inject(emulator, wanted)
    output = output or Path(f"{rig_file.stem}.emulated.yaml")
    if source is not None:
        emulator.scene.source = rig.settings.mock.source.direction  # until a positioner moves
    with emulator, suppress(KeyboardInterrupt):
        emulator.write_rig(output)
        uri, ports = emulator.rig.live()[0].uri, [own.port for own in emulator.switch_ports]
        facts = {
            "rig": str(output),
            "uri": uri,
            "port": next(iter(ports), None),
            "source": emulator.scene.source.to_json(),
        }
        text = (
            f"radio   {uri}\nswitch  {', '.join(ports) or 'none'}\nsource  "
            f"{emulator.scene.source}\nWrote {output}. Use it from another terminal; Ctrl-C stops "
            f"the emulator.\nType here: {_COMMANDS}"
        )
        emit(facts, as_json, text)
        if hasattr(signal, "SIGTTIN"):
            signal.signal(
                signal.SIGTTIN, signal.SIG_IGN
            )  # reading must not suspend a background job
        threading.Thread(target=_obey, args=(emulator,), daemon=True).start()
        started = time.monotonic()
        while duration is None or time.monotonic() - started < duration:
            time.sleep(0.05)


def _inject(emulator: "Emulator", wanted: str) -> None:
    kind, _, chance = wanted.partition(":")
    try:
        probability = float(chance or 1.0)
    except ValueError as error:
        raise InputError(f"a fault's probability must be a number, not {chance!r}") from error
    emulator.faults.always(kind.replace("-", "_"), probability)


def _typed_direction(words: list[str]) -> "Direction":
    """With commas, spaces or both."""
    return options.parse_direction(",".join(" ".join(words).replace(",", " ").split()))


def _interferer(kind: str, offset: str, level: str, direction: list[str]) -> "InterfererSettings":
    from drivers.mock.settings import InterfererSettings
    from hil.rig.yaml_file import Document

    place = _typed_direction(direction).to_json()
    keys = {"kind": kind, "offset_hz": offset, "level_db": level, **place}
    return Document("interferer", "", keys, {}).parse(InterfererSettings)


def _obey(emulator: "Emulator") -> None:
    scene = emulator.scene
    # Unbuffered, since a thread left waiting on sys.stdin would hold its lock at exit.
    with (
        suppress(OSError, ValueError),
        open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as typed,
    ):
        for line in typed:
            try:
                match line.decode(errors="replace").split():
                    case ["user", name, "on" | "off" as state] if name in scene.users:
                        scene.users[name].is_on = state == "on"
                    case ["user", name, *direction] if name in scene.users:
                        scene.users[name].source = _typed_direction(direction)
                    case ["source", *direction]:
                        scene.source, scene.conducted = _typed_direction(direction), False
                    case ["splitter"]:
                        scene.conducted = True
                    case ["on" | "off" as state]:
                        scene.source_on = state == "on"
                    case ["fault", wanted]:
                        _inject(emulator, wanted)
                    case ["interferer", kind, offset, level, *direction]:
                        scene.interferers.append(_interferer(kind, offset, level, direction))
                    case ["jam"] if emulator.rotator is not None:
                        emulator.rotator.is_jammed = True
                    case ["stuck"]:
                        scene.stuck_switch = True
                    case ["clear"]:
                        scene.interferers, scene.stuck_switch = [], False
                        emulator.faults.clear()
                        if emulator.rotator is not None:
                            emulator.rotator.is_jammed = False
                    case _:
                        raise InputError(f"type one of: {_COMMANDS}")
                note("ok")
            except InputError as error:
                note(f"error: {error}")
