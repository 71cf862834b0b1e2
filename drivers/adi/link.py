"""One connection to a radio, dropped at the first sign of trouble."""

import atexit
import errno
import importlib
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from drivers.adi.models import RadioModel
from drivers.adi.quiet import libiio_quiet
from drivers.support.errors import HardwareError
from drivers.support.interrupts import uninterrupted
from drivers.support.trace import TRACE, is_tracing

Result = TypeVar("Result")
INSTALL_COMMAND = "sudo apt-get install libiio0 && pip install pyadi-iio 'pylibiio<1'"
_SILENT = "it did not answer in time"
_CAUSES = {
    errno.EPIPE: f"{_SILENT}, or the connection was lost",
    errno.ETIMEDOUT: _SILENT,
    errno.EBUSY: "another program is streaming from it",
    errno.EINVAL: "it refused the value",
}


def can_sync_chips() -> bool:
    """Without libad9361, pyadi-iio skips an FMComms5's multichip sync and says nothing."""
    load_pyadi()
    return importlib.import_module("adi.fmcomms5").libad9361 is not None


_RUNNER = "hil-radio"


def load_pyadi() -> ModuleType:
    try:
        # A missing or mismatched C library shows as any of these three.
        version = importlib.import_module("iio").version
        pyadi = importlib.import_module("adi")
    except (ImportError, OSError, AttributeError) as error:
        raise HardwareError(
            f"libiio is missing or does not match pylibiio ({error}). hil needs libiio 0.x. "
            f"On Debian or Ubuntu: {INSTALL_COMMAND}"
        ) from error
    if version[0] >= 1:
        raise HardwareError(
            f"libiio {version[0]}.{version[1]} cannot flush its buffer queue through pyadi-iio, so "
            f"hil needs libiio 0.x. On Debian or Ubuntu: {INSTALL_COMMAND}"
        )
    return pyadi


def _finders(device: Any) -> list[tuple[Any, str]]:
    """libiio's binding builds its answer to each of these afresh, which is worth remembering."""
    cores = (getattr(device, name, None) for name in ("_rxadc", "_ctrl"))
    return [(device.ctx, "find_device"), *((core, "find_channel") for core in cores if core)]


class Link:
    def __init__(self, model: RadioModel, uri: str, timeout_s: float) -> None:
        if not uri:
            raise ValueError("an empty URI would make pyadi-iio scan the network")
        self.model = model
        self.uri = uri
        self.timeout_s = timeout_s
        self._device: Any = None
        self._errand: Future[Any] | None = None
        self._runner = ThreadPoolExecutor(1, _RUNNER)

    def fault(self, problem: str) -> HardwareError:
        return HardwareError(f"radio {self.model.title} at {self.uri}: {problem}")

    def connect(self) -> None:
        self.await_errand()
        if self._device is not None:
            return
        radio_class = getattr(load_pyadi(), self.model.pyadi_class)

        def open_device(_: None) -> None:
            try:
                self._device = radio_class(uri=self.uri)
            except Exception as error:
                if getattr(radio_class, "_tx_data_device_name", "no DAC") not in str(error):
                    raise
                # pyadi insists on a DAC, so the ADC stands in until it has been constructed.
                keys = {"_tx_data_device_name": radio_class._rx_data_device_name}
                self._device = type("Receiver", (radio_class,), keys)(uri=self.uri)
                self._device._txdac = None
            if self._device._rxadc is None or self._device._ctrl is None:
                raise LookupError(f"it is no {self.model.title}; check radio.driver")
            # pyadi asks for every channel of its class, and fails on a board that has fewer.
            for names, core, output in (("_rx", "_rxadc", False), ("_tx", "_txdac", True)):
                found, listed = (
                    getattr(self._device, core),
                    getattr(self._device, f"{names}_channel_names"),
                )
                present = [
                    name
                    for name in listed
                    if found is not None and found.find_channel(name, output) is not None
                ]
                setattr(self._device, f"{names}_channel_names", present)
            self._device.ctx.set_timeout(round(1e3 * self.timeout_s))
            for holder, name in _finders(self._device):
                setattr(holder, name, cache(getattr(holder, name)))

        self._attempt("connect", open_device)
        atexit.register(self.drop)  # a buffer still alive at exit crashes the interpreter

    def call(self, action: str, work: Callable[[Any], Result]) -> Result:
        """Run `work` on the pyadi object. It must not keep that object."""
        self.await_errand()
        if self._device is None:
            raise self.fault(f"cannot {action}: it is not connected")
        return self._attempt(action, work)

    def meanwhile(self, work: Callable[[], Result]) -> Future[Result]:
        """Make these calls while the caller computes. The next call waits for any fault."""
        earlier, begun = self._errand, threading.Event()

        def in_turn() -> Result:
            begun.set()
            if earlier is not None:
                earlier.result()
            return work()

        self._errand = errand = self._runner.submit(in_turn)
        if earlier is None or earlier.done():
            # Else the caller keeps Python's lock for 5 ms, and the link stands idle meanwhile.
            begun.wait(self.timeout_s)
        return errand

    def result_of(self, errand: Future[Result]) -> Result:
        """Wait for this errand alone. Later ones share its fault, which is raised only here."""
        if errand.exception() is not None:  # each of its exchanges has libiio's deadline
            self.await_errand()
        return errand.result()

    def await_errand(self) -> None:
        if self._errand is not None and not threading.current_thread().name.startswith(_RUNNER):
            with uninterrupted():
                errand, self._errand = self._errand, None
                errand.result()

    def set(self, name: str, value: float | str, tolerance: float = 0.0) -> Any:
        """Write a property and return what the radio then reports, if that is near enough."""
        self.write(name, value)
        return self.confirm(name, value, tolerance)

    def write(self, name: str, value: object) -> None:
        def work(device: Any) -> None:
            if not hasattr(type(device), name):  # pyadi would accept any name in silence
                raise LookupError(f"pyadi-iio has no property {name}")
            setattr(device, name, value)

        self.call(f"set {name} to {value}", work)

    def confirm(
        self, name: str, value: float | str, tolerance: float = 0.0, remedy: str = ""
    ) -> Any:
        actual = self.call(f"read {name}", lambda device: getattr(device, name))
        if isinstance(value, str):
            agrees = actual == value
        else:
            agrees = isinstance(actual, int | float) and abs(actual - value) <= tolerance
        if not agrees:
            raise self.fault(
                f"{name} reads back as {actual}, not {value}. "
                + (remedy or "Choose a value that it supports, and stop other programs using it.")
            )
        return actual

    def drop(self) -> None:
        """pyadi's close() leaves the socket open, and a live buffer can crash the exit."""
        with suppress(HardwareError):
            self.await_errand()
        with uninterrupted(), libiio_quiet():
            if self._device is not None:
                with suppress(AttributeError):
                    self._device.rx_destroy_buffer()
                    self._device.tx_destroy_buffer()
                for holder, name in _finders(self._device):
                    vars(holder).pop(name, None)  # a cycle would keep the connection open
            self._device = None
        atexit.unregister(self.drop)

    def _attempt(self, action: str, work: Callable[[Any], Result]) -> Result:
        # pyadi frees buffers in __del__ and catches BaseException: both would swallow a Ctrl-C.
        TRACE.debug("radio %s > %s", self.uri, action)
        with uninterrupted(), libiio_quiet():
            try:
                result = work(self._device)
                if is_tracing():
                    TRACE.debug("radio %s < %s", self.uri, _summary(result))
                return result
            except Exception as error:  # pyadi raises plain Exception
                cause = _describe(error)
            TRACE.debug("radio %s ! %s", self.uri, cause)
            # Outside the handler, so that no traceback keeps the connection alive.
            self.drop()
        raise self.fault(f"cannot {action}: {cause}. Check its power, its cable and the rig file.")


def _summary(result: object) -> str:
    if isinstance(result, np.ndarray):
        return f"a buffer of {len(result)} samples on {result.shape[1] // 2} channels"
    return "done" if result is None else str(result)


def _describe(error: BaseException) -> str:
    if error.__context__ is not None and str(error) == "No device found":
        error = error.__context__
    if isinstance(error, OSError) and error.errno:
        return _CAUSES.get(error.errno, os.strerror(error.errno).lower())
    return f"it has no attribute {error}" if isinstance(error, KeyError) else str(error)
