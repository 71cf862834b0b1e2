"""A libiio buffer's bytes as converter codes.

libiio converts one sample at a time, and the link stands idle meanwhile: 8% of a tracking update
on two receivers. This is the same conversion (`iio_channel_convert`) on the whole buffer.
"""

from typing import Any

import numpy as np

from drivers.support.numpy_types import Indices


def codes_in(buffer: Any, stored: Any) -> Indices:
    """A row for each instant, and a column for each I or Q. `stored` is their data format."""
    order, kind = ">" if stored.is_be else "<", "i" if stored.is_signed else "u"
    words = np.frombuffer(buffer.read(), f"{order}{kind}{stored.length // 8}")
    # The bits above a code are its sign only if the format says so.
    above = 0 if stored.is_fully_defined else stored.length - stored.bits - stored.shift
    if above or stored.shift:
        words = (words << above) >> (above + stored.shift)
    columns = buffer.step // words.itemsize
    return words[: len(words) // columns * columns].reshape(-1, columns)
