"""Undo what another program may have left on an AD936x, and read each setting back.

These outlast the program that set them. A setting that a board does not list is passed over.
"""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from drivers.adi.link import Link

_RATE_TOLERANCE = 0.01
_TRACKING_S = 0.02  # an allowance for the loop to settle; ADI states no figure
_NO_TEST_TONE = "0 0 0 0"  # its mode, frequency, level and mask; it reads back as the mode alone


class _Setting(NamedTuple):
    """On the named device. No `channel` means one of the device's own or debug attributes."""

    device: str
    channel: str | None
    output: bool
    name: str
    value: str


def prepare_chips(link: Link) -> None:
    """What both receiving and sending need."""
    for chip in link.call("list its devices", _chips):
        modes = _read(link, _Setting(chip, None, False, "ensm_mode_available", "")) or "fdd"
        _require(
            link,
            _Setting(chip, None, False, "ensm_mode", "fdd" if "fdd" in modes.split() else "rx"),
        )
        for name, value in (("loopback", "0"), ("bist_prbs", "0"), ("bist_tone", _NO_TEST_TONE)):
            _require(link, _Setting(chip, None, False, name, value))


def prepare_receivers(link: Link, port: str, rate_hz: float) -> None:
    for chip in link.call("list its devices", _chips):
        _require(link, _Setting(chip, "altvoltage0", True, "powerdown", "0"))
        for name, value in (
            ("rf_port_select", port),
            ("quadrature_tracking_en", "1"),  # until `hold_quadrature_correction`
            ("rf_dc_offset_tracking_en", "1"),
            ("bb_dc_offset_tracking_en", "1"),
        ):
            for channel in ("voltage0", "voltage1"):
                _require(link, _Setting(chip, channel, False, name, value))
    for core, channel in link.call("list its devices", _converter_channels):
        for name, value in (("calibphase", "0"), ("calibscale", "1"), ("calibbias", "0")):
            _require(link, _Setting(core, channel, False, name, value))
    _bypass_divider(link, link.call("name its ADC", lambda d: d._rxadc.name), False, rate_hz)


def hold_quadrature_correction(link: Link) -> None:
    """Tracking moves phase, most of all between chips, so it is turned off.

    Its last correction then stays applied, so that must be one found at this carrier and gain.
    """
    time.sleep(_TRACKING_S)
    for chip in link.call("list its devices", _chips):
        for channel in ("voltage0", "voltage1"):
            _require(link, _Setting(chip, channel, False, "quadrature_tracking_en", "0"))


def prepare_transmitter(link: Link, port: str, rate_hz: float, bandwidth_hz: int) -> None:
    for chip in link.call("list its devices", _chips):
        _require(link, _Setting(chip, "altvoltage1", True, "powerdown", "0"))
        _require(link, _Setting(chip, "voltage0", True, "rf_port_select", port))
        _require(link, _Setting(chip, "voltage0", True, "rf_bandwidth", str(bandwidth_hz)))
    _bypass_divider(link, link.call("name its DAC", lambda d: d._txdac.name), True, rate_hz)


def delivered_rate_hz(link: Link) -> float | None:
    """The rate after the FPGA, which shows a change in the chip's rate and in the divider alike."""
    core = link.call("name its ADC", lambda device: device._rxadc.name)
    text = _read(link, _Setting(core, "voltage0", False, "sampling_frequency", ""))
    return None if text is None else float(text)


def _bypass_divider(link: Link, core: str, output: bool, rate_hz: float) -> None:
    """A Pluto's FPGA can divide the rate by 8, through a filter on its first channel alone."""
    setting = _Setting(core, "voltage0", output, "sampling_frequency", str(round(rate_hz)))
    _require(link, setting, _RATE_TOLERANCE * rate_hz)


def _chips(device: Any) -> list[str]:
    return [own.name for own in device.ctx.devices if (own.name or "").startswith("ad9361-phy")]


def _converter_channels(device: Any) -> list[tuple[str, str]]:
    cores = (own for own in device.ctx.devices if (own.name or "").startswith("cf-ad9361"))
    return [(core.name, own.id) for core in cores for own in core.channels if not own.output]


def _attributes(device: Any, setting: _Setting) -> Iterator[Any]:
    holder = device.ctx.find_device(setting.device)
    if setting.channel is None:
        tables = [holder.attrs, holder.debug_attrs]
    else:
        channel = holder.find_channel(setting.channel, setting.output)
        tables = [] if channel is None else [channel.attrs]
    return (table[setting.name] for table in tables if setting.name in table)


def _read(link: Link, setting: _Setting) -> str | None:
    def read(device: Any) -> str | None:
        return next((str(found.value).strip() for found in _attributes(device, setting)), None)

    return link.call(f"read {setting.name}", read)


def _require(link: Link, setting: _Setting, tolerance: float = 1e-4) -> None:
    """Written only if it differs, since a Pluto locks some settings against any write."""

    def agrees(text: str | None) -> bool:
        found, wanted = (text or setting.value).split()[0], setting.value.split()[0]
        try:
            return abs(float(found) - float(wanted)) <= tolerance
        except ValueError:
            return found == wanted

    def write(device: Any) -> None:
        for attribute in _attributes(device, setting):
            attribute.value = setting.value

    if agrees(_read(link, setting)):
        return
    link.call(f"set {setting.name} to {setting.value}", write)
    if not agrees(found := _read(link, setting)):
        raise link.fault(
            f"{setting.name} of {setting.device} reads back as {found}, not {setting.value}. Stop "
            "other programs using it, or restart it."
        )
