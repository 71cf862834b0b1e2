"""The devices, channels and attributes that each emulated radio shows to libiio."""

from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring

from drivers.adi.models import MODELS
from drivers.support.errors import InputError
from drivers.support.files import read_text

# libiio validates against the document's own DTD, and complains on stderr without one.
_PROLOGUE = (
    '<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context ['
    "<!ELEMENT context ANY><!ELEMENT device ANY><!ELEMENT channel ANY>"
    "<!ELEMENT context-attribute EMPTY><!ELEMENT scan-element EMPTY><!ELEMENT attribute EMPTY>"
    "<!ELEMENT debug-attribute EMPTY>"
    + "".join(
        f"<!ATTLIST {tag} {' '.join(f'{name} CDATA #IMPLIED' for name in names.split())}>"
        for tag, names in {
            "context": "name description version-major version-minor version-git",
            "context-attribute": "name value",
            "device": "id name",
            "channel": "id name type",
            "scan-element": "index format",
            "attribute": "name filename",
            "debug-attribute": "name",
        }.items()
    )
    + "]>"
)
ADRV9009_RATE_HZ = 122_880_000
_TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
_RECEIVING = {"rf_port_select": "A_BALANCED", **dict.fromkeys(_TRACKING, "1")}
_MAX_DESCRIPTION_BYTES = 4 << 20


@dataclass
class Channel:
    attributes: dict[str, str] = field(default_factory=dict)
    name: str | None = None
    scan: tuple[int, str] | None = None


@dataclass
class IioDevice:
    """Channels are keyed by direction (INPUT or OUTPUT) and id."""

    name: str
    channels: dict[tuple[str, str], Channel] = field(default_factory=dict)
    attributes: dict[str, str] = field(default_factory=dict)
    debug: dict[str, str] = field(default_factory=dict)

    def of(self, direction: str, channel: str) -> dict[str, str]:
        return self.channels[direction, channel].attributes


@dataclass
class Board:
    """`chips` are the control devices, each with two receivers unless `channels` is 1."""

    chips: list[IioDevice]
    adc: IioDevice
    dac: IioDevice | None
    others: list[IioDevice]
    channels: int
    bits: int
    tx_lo: str
    captured: tuple[bytes, dict[str, IioDevice]] | None = None  # a real board's XML, and its ids

    @property
    def devices(self) -> dict[str, IioDevice]:
        if self.captured is not None:
            return self.captured[1]
        every = filter(None, [*self.chips, self.adc, self.dac, *self.others])
        return {f"iio:device{index}": device for index, device in enumerate(every)}

    def xml(self, facts: dict[str, str]) -> bytes:
        if self.captured is not None:
            return self.captured[0]
        version = {"version-major": "0", "version-minor": "24", "version-git": "v0.24  "}
        root = Element("context", {"name": "network", "description": "hil emulator", **version})
        for name, value in facts.items():
            SubElement(root, "context-attribute", name=name, value=value)
        for identity, device in self.devices.items():
            node = SubElement(root, "device", id=identity, name=device.name)
            for (direction, channel_id), channel in device.channels.items():
                named = {} if channel.name is None else {"name": channel.name}
                leaf = SubElement(node, "channel", named, id=channel_id, type=direction.lower())
                if channel.scan is not None:
                    SubElement(
                        leaf, "scan-element", index=str(channel.scan[0]), format=channel.scan[1]
                    )
                for name in channel.attributes:
                    SubElement(leaf, "attribute", name=name, filename=f"{channel_id}_{name}")
            for name in device.attributes:
                SubElement(node, "attribute", name=name)
            for name in device.debug:
                SubElement(node, "debug-attribute", name=name)
        return _PROLOGUE.encode() + tostring(root)


def build_board(driver: str, one_channel: bool = False) -> Board:
    """As the radio boots: automatic gain, and the transmitter at -10 dB."""
    if driver == "adrv9009":
        chip = _chip("adrv9009-phy", 2, ADRV9009_RATE_HZ, 100_000_000, ("TRX_LO", "AUX_OBS_RX_LO"))
        for index in range(2):
            chip.of("OUTPUT", f"voltage{index}")["sampling_frequency"] = str(2 * ADRV9009_RATE_HZ)
        names = [f"voltage{index}_{part}" for index in range(2) for part in "iq"]
        observer = _adc("axi-adrv9009-rx-obs-hpc", names[:2], 16)
        adc, dac = _adc("axi-adrv9009-rx-hpc", names, 16), _dac("axi-adrv9009-tx-hpc", 2, 2)
        return Board([chip], adc, dac, [observer], 2, 16, "altvoltage0")
    per_chip = 1 if one_channel or len(MODELS[driver].channels) == 1 else 2
    chip_names, adc_name, others = ["ad9361-phy"], "cf-ad9361-lpc", []
    if driver == "fmcomms5":
        chip_names, adc_name = ["ad9361-phy", "ad9361-phy-B"], "cf-ad9361-A"
        others = [IioDevice("cf-ad9361-B"), _dac("cf-ad9361-dds-core-B", 0, 2)]
    chips = [
        _chip(name, per_chip, 30_720_000, 18_000_000, ("RX_LO", "TX_LO")) for name in chip_names
    ]
    for chip in chips:
        chip.channels["INPUT", "out"] = Channel({"voltage_filter_fir_en": "0"})
        chip.attributes["ensm_mode"] = "fdd"
        chip.debug = dict.fromkeys(("loopback", "bist_prbs", "bist_tone", "direct_reg_access"), "0")
        for (direction, name), channel in chip.channels.items():
            if name.startswith("altvoltage"):
                channel.attributes["powerdown"] = "0"
            elif name.startswith("voltage"):
                channel.attributes |= (
                    _RECEIVING if direction == "INPUT" else {"rf_port_select": "A"}
                )
        chip.attributes["filter_fir_config"] = "FIR Rx: 0,0 Tx: 0,0"
        chip.attributes["tx_path_rates"] = (
            "BBPLL:983040000 DAC:122880000 T2:122880000 T1:61440000 TF:30720000 TXSAMP:30720000"
        )
    channels = per_chip * len(chips)
    adc = _adc(adc_name, [f"voltage{index}" for index in range(2 * channels)], 12)
    for channel in adc.channels.values():
        channel.attributes |= {"calibphase": "0.000000", "sampling_frequency": "30720000"}
    return Board(
        chips,
        adc,
        _dac("cf-ad9361-dds-core-lpc", channels, per_chip),
        others,
        channels,
        12,
        "altvoltage1",
    )


def captured_board(path: Path) -> Board:
    """From a real board's context XML, with the value of each attribute where that was captured."""
    text = read_text(path, _MAX_DESCRIPTION_BYTES)
    if "<!ENTITY" in text:
        raise InputError(f"{path}: declares XML entities, which no IIO description does")
    try:
        devices = {
            node.attrib["id"]: _device_from(node) for node in fromstring(text).iter("device")
        }
    except (ParseError, KeyError, ValueError) as error:
        raise InputError(f"{path}: is not an IIO context description: {error}") from error
    named = {device.name: device for device in devices.values()}
    chips = [named[name] for name in ("ad9361-phy", "ad9361-phy-B") if name in named]
    adc = named.get("cf-ad9361-A") or named.get("cf-ad9361-lpc")
    if not chips or adc is None:
        raise InputError(f"{path}: describes no AD936x. It has {', '.join(named) or 'no devices'}.")
    channels = sum(channel.scan is not None for channel in adc.channels.values()) // 2
    dac = named.get("cf-ad9361-dds-core-lpc")
    return Board(chips, adc, dac, [], channels, 12, "altvoltage1", (text.encode(), devices))


def _device_from(node: Element) -> IioDevice:
    def values(holder: Element, tag: str) -> dict[str, str]:
        return {own.attrib["name"]: own.get("value", "0") for own in holder.findall(tag)}

    device = IioDevice(
        node.get("name", ""), {}, values(node, "attribute"), values(node, "debug-attribute")
    )
    for own in node.findall("channel"):
        scans = [(int(s.attrib["index"]), s.attrib["format"]) for s in own.findall("scan-element")]
        key = (own.attrib["type"].upper(), own.attrib["id"])
        device.channels[key] = Channel(
            values(own, "attribute"), own.get("name"), next(iter(scans), None)
        )
    return device


def _chip(
    name: str, channels: int, rate_hz: int, bandwidth_hz: int, oscillators: tuple[str, str]
) -> IioDevice:
    chip = IioDevice(name, {("INPUT", "temp0"): Channel({"input": "36000"})})
    common = {"sampling_frequency": str(rate_hz), "rf_bandwidth": str(bandwidth_hz)}
    for index in range(channels):
        receive = {"gain_control_mode": "slow_attack", "hardwaregain": "20.000000 dB", **common}
        chip.channels["INPUT", f"voltage{index}"] = Channel(receive)
        chip.channels["OUTPUT", f"voltage{index}"] = Channel(
            {"hardwaregain": "-10.000000 dB", **common}
        )
    for index, oscillator in enumerate(oscillators):
        chip.channels["OUTPUT", f"altvoltage{index}"] = Channel(
            {"frequency": "2450000000"}, oscillator
        )
    return chip


def _adc(name: str, channel_ids: list[str], bits: int) -> IioDevice:
    scans = {
        ("INPUT", id_): Channel(scan=(n, f"le:S{bits}/16>>0")) for n, id_ in enumerate(channel_ids)
    }
    return IioDevice(name, scans)


def _dac(name: str, streams: int, generators: int) -> IioDevice:
    dac = IioDevice(name)
    for index in range(2 * streams):
        dac.channels["OUTPUT", f"voltage{index}"] = Channel(scan=(index, "le:S16/16>>0"))
    tones = [
        f"TX{n + 1}_{part}_F{tone}" for n in range(generators) for part in "IQ" for tone in (1, 2)
    ]
    for index, tone in enumerate(tones):
        attributes = {"raw": "1", "frequency": "1000000", "phase": "0", "scale": "0.000000"}
        dac.channels["OUTPUT", f"altvoltage{index}"] = Channel(attributes, tone)
    return dac
