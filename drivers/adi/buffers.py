"""Take samples that are all newer than the request for them.

The kernel fills its queue of buffers ahead of any request, so they may predate a switch change.
iiod reports success when asked to shorten that queue even if it was busy and did nothing, so its
reply proves nothing. Opening a buffer always builds the queue afresh, also under another client, so
a new buffer for every capture is safe. One buffer is kept only once a test has shown a queue of
one.
"""

import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from drivers.adi.codes import codes_in
from drivers.adi.link import Link
from drivers.support.numpy_types import Complexes, Indices

FRESH_S = 0.25  # what was read ahead longer ago than this is no longer the present
_FIFO_SAMPLES = 64  # the FPGA may still hold a few from before the buffer began
_LONGEST_KEPT_S = 0.002  # beyond this, opening a buffer costs less than the wait for a kept one
_SPARE_SAMPLES = 1024  # a kept buffer may be this much longer than a capture
# High and low gain, in an order that no delay of it resembles.
_TEST_PATTERN = (False, True, False, False, True, True, False, True, False, False, False, True)
_TEST_SAMPLES = 512
_TEST_CONTRAST = 4.0


class Buffers:
    """`is_kept` says whether the queue was shown to be one deep."""

    def __init__(self, link: Link, rate_hz: float) -> None:
        self.is_kept = False
        self._link = link
        self._rate_hz = rate_hz
        self._length = 0
        self._was_short = True
        self._next: tuple[Future[Indices], float] | None = None

    def test_queue(self, set_loud: Callable[[bool], None]) -> None:
        """Step the gain between captures. Only with a queue of one does each show its own step."""
        self._link.call("shorten its queue", lambda d: d._rxadc.set_kernel_buffers_count(1))
        powers: dict[bool, list[float]] = {True: [], False: []}
        self.is_kept = True
        self.capture(_TEST_SAMPLES)
        for loud in _TEST_PATTERN:
            set_loud(loud)
            powers[loud].append(float(self.capture(_TEST_SAMPLES)[0].var()))
        self.is_kept = min(powers[True]) > _TEST_CONTRAST * max(powers[False])

    def capture(self, samples: int) -> Complexes:
        """A row per enabled channel, in converter codes."""
        length, self._next = _length_for(samples), None
        is_short = length < _LONGEST_KEPT_S * self._rate_hz + _SPARE_SAMPLES
        # Where short and long take turns, the long one would have to wait for this to be closed.
        keep, self._was_short = self.is_kept and is_short and self._was_short, is_short
        reuse = keep and length <= self._length <= length + _SPARE_SAMPLES
        length, self._length = self._length if reuse else length, 0
        if reuse:
            # If another client has joined the stream, a block that it asked for may be filling.
            time.sleep(length / self._rate_hz)
        codes = self._receive(length, reuse)
        self._length = length * keep
        if not keep:
            self._close_meanwhile()
        return _joined(codes, samples)

    def stream(self, samples: int, follows_on: bool, reads_on: bool) -> Complexes:
        """A run of these shares one buffer, so every block is newer than the run's first call."""
        length, waiting, self._next, self._length = _length_for(samples), self._next, None, 0
        if follows_on and waiting is not None and time.monotonic() - waiting[1] < FRESH_S:
            arriving = waiting[0]
        else:
            arriving = self._link.meanwhile(partial(self._receive, length, reuse=False))
        # Queued before this one has arrived, so that the link goes from one straight to the next.
        if reads_on:
            following = self._link.meanwhile(partial(self._receive, length, reuse=True))
        else:
            self._close_meanwhile()
        codes = self._link.result_of(arriving)
        self._next = (following, time.monotonic()) if reads_on else None
        return _joined(codes, samples)

    def _close_meanwhile(self) -> None:
        link = self._link
        link.meanwhile(lambda: link.call("close its buffer", lambda d: d.rx_destroy_buffer()))

    def _receive(self, length: int, reuse: bool) -> Indices:
        filling_s = length / self._rate_hz

        def receive(device: Any) -> Indices:
            # iiod is given half the client's timeout, and must be able to fill the buffer in that.
            if filling_s > self._link.timeout_s / 20:
                device.ctx.set_timeout(round(1e3 * (self._link.timeout_s + 8.0 * filling_s)))
            if not reuse:
                device.rx_destroy_buffer()  # until then pyadi ignores a new size
                device.rx_buffer_size = length
                device._rx_init_channels()
            device._rxbuf.refill()
            stored = device._rxadc.find_channel(device._rx_channel_names[0]).data_format
            return codes_in(device._rxbuf, stored)

        codes = self._link.call("capture", receive)
        if (count := len(codes)) != length:
            self._link.drop()
            raise self._link.fault(
                f"a capture was {'short' if count else 'empty'}: {count} of {length} samples "
                "arrived. Check its cable, and stop other programs using it."
            )
        return codes


def _length_for(samples: int) -> int:
    return -(-(samples + _FIFO_SAMPLES) // 8) * 8  # DMA moves whole words


def _joined(codes: Indices, samples: int) -> Complexes:
    kept = codes[_FIFO_SAMPLES : _FIFO_SAMPLES + samples].T
    block = np.empty((len(kept) // 2, samples), np.complex64)
    block.real, block.imag = kept[::2], kept[1::2]
    return block
