"""What differs between the supported radios."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

# The AD936x loads another gain table across these carriers, and phase does not carry over.
GAIN_BAND_EDGES_HZ = (1.3e9, 4.0e9)


def gain_band(carrier_hz: float) -> int:
    return bisect_left(GAIN_BAND_EDGES_HZ, carrier_hz)


@dataclass(frozen=True)
class RadioModel:
    """Property names are those of the pyadi-iio class."""

    title: str
    pyadi_class: str
    # A suffix per channel, as in rx_hardwaregain_<suffix>, and per chip, as in rx_lo<suffix>.
    channels: tuple[str, ...] = ("chan0", "chan1")
    chips: tuple[str, ...] = ("",)
    rx_lo: str = "rx_lo"
    tx_lo: str = "tx_lo"
    rate: str = "sample_rate"
    tx_rate: str = "sample_rate"
    rate_range_hz: tuple[float, float] | None = (521e3, 61.44e6)  # None: set by the profile
    carrier_range_hz: tuple[float, float] = (70e6, 6e9)
    gain_ranges_db: tuple[tuple[float, float], ...] = ((-1, 73), (-3, 71), (-10, 62))
    max_bandwidth_hz: float = 56e6
    muted_gain_db: float = -89.75

    def check(self, carrier_hz: float, sample_rate_hz: float, gains_db: Sequence[float]) -> None:
        limits = [("carrier_hz", carrier_hz, self.carrier_range_hz)]
        limits += [
            ("gain_db", gain, self.gain_ranges_db[gain_band(carrier_hz)]) for gain in gains_db
        ]
        if self.rate_range_hz is not None:
            limits.append(("sample_rate_hz", sample_rate_hz, self.rate_range_hz))
        for key, value, (low, high) in limits:
            if not low <= value <= high:
                raise ValueError(
                    f"{key} of {value:g} is outside the {self.title}'s {low:g} to {high:g}"
                )


_AD9361 = RadioModel("FMComms2/3", "ad9361")

MODELS = {
    # adi.Pluto has one channel, so every AD936x is driven as an AD9361, on the channels it has.
    "pluto": replace(
        _AD9361, title="ADALM-Pluto", rate_range_hz=(521e3, 30.72e6), max_bandwidth_hz=20e6
    ),
    "fmcomms2": _AD9361,
    "fmcomms3": _AD9361,
    "ad9361": replace(_AD9361, title="AD9361"),
    "fmcomms4": replace(_AD9361, title="FMComms4", channels=("chan0",)),
    "ad9364": replace(_AD9361, title="AD9364", channels=("chan0",)),
    "fmcomms5": replace(
        _AD9361,
        title="FMComms5",
        pyadi_class="FMComms5",
        channels=("chan0", "chan1", "chip_b_chan0", "chip_b_chan1"),
        chips=("", "_chip_b"),
    ),
    "adrv9009": RadioModel(
        "ADRV9009",
        "adrv9009",
        rx_lo="trx_lo",
        tx_lo="trx_lo",
        rate="rx_sample_rate",
        tx_rate="tx_sample_rate",
        rate_range_hz=None,
        carrier_range_hz=(75e6, 6e9),
        gain_ranges_db=((0, 30),) * 3,
        muted_gain_db=-41.95,
    ),
}
