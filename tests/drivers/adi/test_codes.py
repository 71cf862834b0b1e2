"""Our conversion of a buffer against libiio's own, on the same bytes."""

import numpy as np
import pytest

import hil
from drivers.adi.buffers import Buffers
from drivers.adi.link import Link
from drivers.adi.models import MODELS
from tests.support import shared, write_rig

pytestmark = pytest.mark.usefixtures("libiio")


def random_bytes(samples, mask):
    return np.random.default_rng(0).bytes(2 * mask.bit_count() * samples)


@pytest.mark.parametrize(
    ("driver", "board", "stored"),
    [
        ("fmcomms5", "fmcomms5", "le:S12/16>>0"),
        ("fmcomms4", "fmcomms4", "le:S12/16>>0"),
        ("fmcomms2", "fmcomms2-3", "le:s12/16>>0"),
        ("pluto", "pluto", "be:s12/16>>3"),
        ("pluto", "pluto", "le:u14/16>>1"),
    ],
)
def test_every_channel_has_the_codes_that_libiio_gives(tmp_path, driver, board, stored):
    description = tmp_path / "board.xml"
    text = shared(f"iio/{board}.xml").read_text()
    description.write_text(text.replace("le:S12/16&gt;&gt;0", stored.replace(">", "&gt;")))
    rig = write_rig(tmp_path, (3, 3), "single", driver, "sequencer")
    with hil.Emulator(rig, description=description) as emulator:
        emulator.radio.refill = random_bytes
        link = Link(MODELS[driver], emulator.rig.settings.radio.uri, 5.0)
        link.connect()
        try:
            names = link.call("list", lambda device: device._rx_channel_names)
            link.write("rx_enabled_channels", list(range(len(names) // 2)))
            ours = Buffers(link, 1e6).capture(64)
            theirs = link.call("capture", lambda device: libiios_codes(device, names))
        finally:
            link.drop()
    assert np.array_equal(ours, (theirs[::2] + 1j * theirs[1::2])[:, 64:])


def libiios_codes(device, names):
    """Of the 64 samples that a capture drops, and the 64 that it keeps."""
    device.rx_buffer_size = 128
    device.rx()
    channels = [device._rxadc.find_channel(name) for name in names]
    kind = np.int16 if channels[0].data_format.is_signed else np.uint16
    return np.array([np.frombuffer(own.read(device._rxbuf), kind) for own in channels])
