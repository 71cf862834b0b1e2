"""Whether a rig file's sections agree with each other, and with its array and its wiring."""

import math

import numpy as np

from drivers.adi.models import MODELS, gain_band
from drivers.adi.settings import RadioSettings
from drivers.array.geometry import Grid, name_elements
from drivers.array.wiring import Wiring
from drivers.dwell import require_room, same_carrier
from drivers.support.errors import InputError
from drivers.switches.pins import pin_table
from drivers.switches.settings import own_channels
from hil.rig.pilots import why_inseparable
from hil.rig.settings import RigSettings
from hil.rig.yaml_file import Document


def check_array(document: Document, settings: RigSettings, grid: Grid) -> None:
    grid.require_on_grid(grid.reference, document.where("array", "reference"))
    for element in grid.disabled:
        grid.require_on_grid(element, document.where("array", "disabled"))
    for element in [*settings.mock.dead, *(e for pair in settings.mock.swapped for e in pair)]:
        grid.require_on_grid(element, document.where("mock"))
    if grid.reference in grid.disabled:
        raise InputError(
            f"{document.where('array', 'reference')}: {name_elements([grid.reference])} is "
            "disabled. Choose another reference."
        )
    if grid.linear and (grid.line_azimuth_deg is None or len(grid.elements) < 2):
        raise InputError(f"{document.where('array', 'linear')}: the elements do not lie in a line")
    if not grid.linear and grid.line_azimuth_deg is not None:
        raise InputError(
            f"{document.where('array')}: the enabled elements lie in a line, which cannot tell "
            "azimuth from polar angle. It takes three that span the plane, or "
            "`linear: true` for the one angle that a line gives."
        )
    if grid.linear and grid.polar_deg is not None:
        raise InputError(
            f"{document.where('acquisition', 'polar_deg')}: a line gives one angle already, and "
            "cannot tell on which side of it a source is. Leave this out."
        )
    source_m = settings.mock.source.range_m
    if source_m is not None and source_m <= np.hypot(*grid.positions_m(grid.elements).T).max():
        raise InputError(f"{document.where('mock', 'source', 'range_m')}: lies within the array")
    acquisition = settings.acquisition
    for name, stage in (("preliminary", acquisition.preliminary), ("main", acquisition.main)):
        if stage and "count" in stage.model_fields_set and stage.count > len(grid.elements):
            raise InputError(
                f"{document.where('acquisition', name, 'count')}: {stage.count} is more than the "
                f"array's {len(grid.elements)} enabled elements"
            )


def check_pilots(
    document: Document, settings: RigSettings, grid: Grid, wiring: Wiring | None
) -> None:
    acquisition, where = settings.acquisition, document.where("pilots")
    if unlisted := set(settings.mock.users) - {pilot.name for pilot in settings.pilots}:
        raise InputError(f"{document.where('mock', 'users')}: {min(unlisted)} is not among pilots")
    if len(settings.pilots) < 2:
        return
    if settings.transmitter is not None or (wiring is not None and wiring.takes_turns):
        raise InputError(f"{where}: a rig with a transmitter, or with one receiver, has one pilot")
    cell_hz = 0.0
    if settings.radio is not None and wiring is not None:
        main, first = acquisition.main, acquisition.preliminary
        stages = [(len(grid.elements) if main.method == "all" else main.count, main.samples)]
        stages += [(first.count, first.samples)] if first else []
        for count, samples in stages:
            dwells = math.ceil((min(count, len(grid.elements)) - 1) / (len(wiring.banks) - 1))
            cell_hz = max(cell_hz, settings.radio.sample_rate_hz * dwells / samples)
        cell_hz *= len(acquisition.carriers_hz(settings.radio.carrier_hz))
    if problem := why_inseparable(settings.pilots, cell_hz):
        raise InputError(f"{where}: {problem}")


def check_radio(
    document: Document, settings: RigSettings, radio: RadioSettings, wiring: Wiring
) -> None:
    model = MODELS.get(radio.driver)
    if model is not None and wiring.receiver_count > len(model.channels):
        raise InputError(
            f"{document.where('wiring')}: uses receiver {wiring.receiver_count - 1}, but the "
            f"{model.title} has receivers 0 to {len(model.channels) - 1}"
        )
    if len(radio.gain_db) not in (1, wiring.receiver_count):
        raise InputError(
            f"{document.where('radio', 'gain_db')}: give one gain, or one for each of the "
            f"{wiring.receiver_count} receivers"
        )
    try:
        for pilot in settings.every_pilot:
            pilot.require_in_band(radio.sample_rate_hz)
    except InputError as error:
        raise InputError(f"{document.where('pilot')}: {error}") from error
    try:
        require_room(wiring.receiver_count, settings.acquisition.total_samples)
    except InputError as error:
        raise InputError(f"{document.where('acquisition')}: {error}") from error
    if settings.transmitter is not None and settings.first_pilot.kind == "unknown":
        raise InputError(
            f"{document.where('transmitter')}: needs a tone or zadoff_chu pilot to send"
        )


def check_hops(document: Document, settings: RigSettings, radio: RadioSettings) -> None:
    hops, where = settings.acquisition.hops, document.where("acquisition", "hops")
    if hops is None:
        return
    low_hz, *_, high_hz = carriers_hz = settings.acquisition.carriers_hz(radio.carrier_hz)
    if low_hz < radio.carrier_hz / 2 or same_carrier(low_hz, carriers_hz[1]):
        raise InputError(f"{where}: the span is over the carrier itself, or the hops are too close")
    if (model := MODELS.get(radio.driver)) is None:
        return
    if gain_band(low_hz) != gain_band(high_hz):
        raise InputError(f"{where}: the span crosses a gain-table edge, at 1300 or 4000 MHz")
    try:
        for carrier_hz in (low_hz, high_hz):
            model.check(carrier_hz, radio.sample_rate_hz, radio.gain_db)
    except ValueError as error:
        raise InputError(f"{where}: {error}") from error
    if settings.transmitter is None and not hops.source_covers_span:
        raise InputError(
            f"{where}: nothing retunes the source. Add a transmitter section, or "
            "`source_covers_span: true` if the pilot is on every hop."
        )


def check_switch(
    document: Document, settings: RigSettings, radio: RadioSettings, wiring: Wiring
) -> None:
    controllers, where = (
        settings.controllers,
        document.where("switches" if settings.switches else "switch"),
    )
    if settings.switch and settings.switches:
        raise InputError(f"{where}: give either switch or switches, not both")
    if not controllers:
        if wiring.channels:
            raise InputError(f"{where}: is missing, but the wiring table lists switch channels")
        return
    offsets, drivers = (
        [own.channel_offset for own in controllers],
        [own.driver for own in controllers],
    )
    if len(set(offsets)) < len(offsets) or min(offsets) > min(
        wiring.channels, default=min(offsets)
    ):
        raise InputError(
            f"{where}: each controller needs a channel_offset of its own, and the least must not "
            "be above the wiring table's first channel"
        )
    ports = [own.port for own in controllers if own.driver != "mock"]
    if len(set(ports)) < len(ports) or (
        len(drivers) > 1 and {"mock", "custom"} & set(drivers) and len(set(drivers)) > 1
    ):
        raise InputError(f"{where}: each controller needs a port of its own, and a real driver")
    if "mock" in drivers and radio.driver in MODELS and wiring.channels:
        raise InputError(
            f"{where}: a mock switch moves nothing in front of a real radio, so every angle would "
            "be wrong. Name the real switch, or use the mock for both."
        )
    if "pluto_gpo" in drivers and (radio.driver not in MODELS or radio.driver == "adrv9009"):
        raise InputError(f"{where}: pluto_gpo needs the radio to be an AD936x, whose pins it uses")
    if any(own.sequencing for own in controllers):
        if len(controllers) > 1 or offsets[0]:
            raise InputError(
                f"{where}: a sequencer must be the rig's only controller, at no offset"
            )
        if not controllers[0].port and drivers == ["sequencer"] and radio.driver != "mock":
            raise InputError(f"{where}: port is missing: a device such as /dev/ttyACM0 or COM3")
        if wiring.takes_turns and settings.first_pilot.kind != "tone":
            raise InputError(
                f"{document.where('pilot')}: one receiver needs a steady tone to carry the phase"
            )
        try:
            pin_table(controllers[0], wiring)
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
    for own, channels in zip(controllers, own_channels(controllers, wiring.channels), strict=True):
        if problem := own.cannot_drive(channels):
            raise InputError(f"{where}: {problem}")


def check_positioner(document: Document, settings: RigSettings) -> None:
    if (own := settings.positioner) is None:
        return
    where, polar_deg = document.where("positioner"), settings.acquisition.polar_deg
    if own.driver == "mock" and settings.radio and settings.radio.driver != "mock":
        raise InputError(
            f"{where}: a mock positioner turns nothing in front of a real radio. Name the real "
            "one, or use the mock for both."
        )
    if polar_deg is not None and (own.mount != "turntable" or own.source.polar_deg != polar_deg):
        raise InputError(
            f"{where}: acquisition.polar_deg says that the source stays at {polar_deg:g}°, which "
            "takes a turntable with its source at that polar angle."
        )
