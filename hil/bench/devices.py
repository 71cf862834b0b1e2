"""Build the devices that a rig file names. Nothing is opened here."""

from dataclasses import dataclass

from drivers.adi.gpo import GpoPins
from drivers.adi.link import Link
from drivers.adi.models import MODELS
from drivers.adi.radio import AdiRadio
from drivers.adi.transmitter import AdiTransmitter
from drivers.capture.frontend import SwitchedFrontEnd
from drivers.capture.protocols import Radio, Sequencer, Switch, Transmitter
from drivers.capture.sequenced import SequencedFrontEnd, Timing
from drivers.mock.devices import MockRadio, MockSequencer, MockSwitch, MockTransmitter
from drivers.mock.patterns import far_fields
from drivers.mock.rotator import MockRotator
from drivers.mock.scene import Scene
from drivers.positioners.protocol import Positioner
from drivers.positioners.rotctld import Rotctld
from drivers.support.errors import InputError
from drivers.support.lock import RigLock
from drivers.switches.sequencer import SerialSequencer
from drivers.switches.switch import SteppedSwitch
from hil.rig.rig import Rig, beside


@dataclass(frozen=True)
class Devices:
    """`scene` is the simulated world of a mock radio."""

    lock: RigLock
    radio: Radio
    switch: Switch | None
    transmitter: Transmitter | None
    scene: Scene | None


def scene_for(rig: Rig) -> Scene:
    mock = rig.settings.mock
    fields = far_fields(beside(rig.path, mock.patterns)) if mock.patterns else None
    return Scene(mock, rig.grid, rig.live()[1], rig.settings.every_pilot, rig.injection, fields)


def build_devices(rig: Rig, radio: Radio | None = None, switch: Switch | None = None) -> Devices:
    """A `radio` or `switch` passed in takes the place of the rig file's."""
    settings, wiring = rig.live()
    addresses: list[str] = []
    link = None
    scene = scene_for(rig) if radio is None and settings.driver == "mock" else None
    if radio is None and settings.driver in MODELS:
        link = Link(MODELS[settings.driver], str(settings.uri), settings.timeout_s)
    if switch is None and (controllers := rig.settings.controllers):
        if controllers[0].driver == "custom":
            raise _needs_python(rig, "switch")
        if controllers[0].sequencing and scene is not None:
            switch = MockSequencer(scene)
        elif controllers[0].driver == "sequencer":
            switch = SerialSequencer(controllers[0], wiring)
            addresses.append(str(controllers[0].port))
        elif controllers[0].driver == "mock":
            switch = MockSwitch(rig.settings.mock.settle_ms / 1e3, controllers[0].settle_ms / 1e3)
        elif link is None and any(own.driver == "pluto_gpo" for own in controllers):
            raise InputError(f"{rig.path}: pluto_gpo needs hil's own driver for the radio")
        else:
            switch = SteppedSwitch(controllers, wiring, None if link is None else GpoPins(link))
            addresses += [own.port for own in controllers if own.port]
    if radio is None:
        if settings.driver == "custom":
            raise _needs_python(rig, "radio")
        if scene is not None:
            if switch is not None and not hasattr(switch, "closed"):
                raise InputError("the mock radio needs the switch to list its `closed` channels")
            timeline = getattr(switch, "timeline", lambda *_: [(0, getattr(switch, "closed", ()))])
            radio = MockRadio(settings, scene, timeline)
        else:
            assert link is not None
            radio = AdiRadio(settings, link, wiring.receiver_count)
            addresses.append(link.uri)
    transmitter: Transmitter | None = None
    if (sender := rig.settings.transmitter) is not None and scene is not None:
        transmitter = MockTransmitter(scene)
    elif sender is not None:
        own_link = link
        if sender.uri is not None and (link is None or sender.uri != link.uri):
            model = MODELS.get(sender.driver or settings.driver, MODELS["pluto"])
            own_link = Link(model, sender.uri, settings.timeout_s)
            addresses.append(own_link.uri)
        if own_link is None:
            raise InputError(
                f"{rig.path}: beside a custom radio, the transmitter needs its own uri"
            )
        transmitter = AdiTransmitter(
            sender, settings, rig.settings.first_pilot, own_link, own_link is link
        )
    return Devices(RigLock(addresses), radio, switch, transmitter, scene)


def positioner_for(rig: Rig, scene: Scene | None) -> Positioner | None:
    """None if the rig has none, or if its driver must come from the caller."""
    if (settings := rig.settings.positioner) is None:
        return None
    if settings.driver == "mock" and scene is not None:
        return MockRotator(settings, scene)
    return Rotctld(settings) if settings.driver == "rotctld" else None


def front_end_for(rig: Rig, devices: Devices) -> SwitchedFrontEnd:
    wiring, switch = rig.live()[1], devices.switch
    timing = next((own.sequencing for own in rig.settings.controllers), None)
    if timing is None:
        return SwitchedFrontEnd(wiring, devices.radio, switch, devices.transmitter)
    if not isinstance(switch, Sequencer):
        raise InputError(f"{rig.path}: a sequencer needs a cycle(states, slot_us) method")
    own = Timing(timing.slot_us, timing.settle_us, rig.live()[0].recheck_s)
    pilot = rig.settings.first_pilot
    return SequencedFrontEnd(wiring, devices.radio, switch, devices.transmitter, pilot, own)


def _needs_python(rig: Rig, section: str) -> InputError:
    return InputError(
        f"{rig.path}: {section}.driver is custom, so pass the driver from Python: "
        f"hil.Testbed(rig, {section}=...)"
    )
