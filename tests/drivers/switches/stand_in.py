"""A device on a pty that does whatever a function says."""

import os
import re
import select
import threading
from contextlib import ExitStack, contextmanager
from functools import partial

from drivers.array.wiring import SignalPath, Wiring
from drivers.switches.settings import SwitchSettings, poles_of
from drivers.switches.switch import SteppedSwitch


def switch_on(port, routes, **settings):
    """Each route leads to receiver 1, unless it is a path already."""
    ports = port if isinstance(port, list) else [port]
    each = settings.pop("each", [{}])
    controllers = [
        SwitchSettings(**{"port": own, "settle_ms": 0, "timeout_s": 0.3} | settings | keys)
        for own, keys in zip(ports, each, strict=True)
    ]
    paths = [
        r if isinstance(r, SignalPath) else SignalPath((n, 0), 1, r) for n, r in enumerate(routes)
    ]
    return SteppedSwitch(
        controllers, Wiring(tuple(paths)).with_poles(partial(poles_of, controllers))
    )


@contextmanager
def pty_answering(answer):
    master, slave = os.openpty()
    stop = threading.Event()

    def serve():
        pending = b""
        while not stop.is_set():
            if select.select([master], [], [], 0.01)[0]:
                *lines, pending = re.split(rb"[\r\n]", pending + os.read(master, 4096))
                for line in filter(None, lines):
                    os.write(master, (answer(line.decode()) or "").encode())

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield os.ttyname(slave)
    finally:
        stop.set()
        thread.join(5)
        os.close(master)
        os.close(slave)


@contextmanager
def standing_in(answers, routes, **settings):
    with ExitStack() as held:
        answers = answers if isinstance(answers, list) else [answers]
        switch = switch_on(
            [held.enter_context(pty_answering(a)) for a in answers], routes, **settings
        )
        held.callback(switch.close)
        switch.open()
        yield switch
