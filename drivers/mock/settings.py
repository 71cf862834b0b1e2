"""The `mock` section of a rig file: what the simulated radio sees."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from drivers.array.geometry import Direction
from drivers.array.placement import SourceSettings
from drivers.support.quantities import (
    AnyCase,
    Decibels,
    Degrees,
    Hertz,
    Integer,
    Metres,
    Milliseconds,
    NoneIsNothing,
    Number,
    OneOrMany,
    OneOrPair,
    Position,
    Section,
)

Mounting = Literal[
    "normal",
    "rotated_90",
    "rotated_180",
    "rotated_270",
    "mirrored_x",
    "mirrored_y",
    "mirrored_diagonal",
    "mirrored_antidiagonal",
]
Level = Annotated[Decibels, Field(ge=-200, le=200)]


class ReflectionSettings(SourceSettings):
    level_db: Level = -10.0
    phase_deg: Degrees = 0.0


Duty = Annotated[Number, Field(gt=0, le=1)]
Duration = Annotated[Milliseconds, Field(gt=0, le=1e6)]


class InterfererSettings(Section):
    """`level_db` is against the pilot. It is on for `duty` of the slots of `burst_ms`."""

    kind: Annotated[Literal["carrier", "bluetooth", "bursts", "sweep"], AnyCase]
    azimuth_deg: Degrees = 250.0
    polar_deg: Annotated[Degrees, Field(ge=0, le=90)] = 35.0
    level_db: Level = 3.0
    offset_hz: Hertz = 0.0
    duty: Duty | None = None
    burst_ms: Duration = 1.0
    span_hz: Annotated[Hertz, Field(gt=0)] = 1e6
    sweep_ms: Duration = 10.0

    @property
    def direction(self) -> Direction:
        return Direction(self.azimuth_deg, self.polar_deg)


Length = Annotated[Metres, Field(gt=0, le=1000)]


class RoomSettings(Section):
    """Lengths are along the array's x, y and z. `walls` is the amplitude that each reflects."""

    preset: Annotated[Literal["mild", "lively"], AnyCase] = "mild"
    size_m: tuple[Length, Length, Length] | None = None
    array_m: tuple[Length, Length, Length] | None = None
    walls: Annotated[Number, Field(ge=0, le=1)] | None = None


def _preset(value: object) -> object:
    return {"preset": value} if isinstance(value, str) else value


class UserSettings(SourceSettings):
    """One of a rig's several pilots. Its level is over the scene's `snr_db`."""

    level_db: Annotated[Decibels, Field(ge=-100, le=100)] = 0.0
    source_on: bool = True
    azimuth_rate_deg_s: Number = 0.0


Dbc = Annotated[Decibels, Field(ge=-200, le=-10)]


class OscillatorSettings(Section):
    """Every pilot's source. `phase_noise_dbc_hz` is at 1 kHz, and falls by 20 dB a decade."""

    crystal_ppm: Annotated[Number, Field(ge=-1000, le=1000)] = 0.0
    drift_hz_s: Annotated[Number, Field(ge=-1e6, le=1e6)] = 0.0
    phase_noise_dbc_hz: Dbc | None = None
    hum_dbc: Dbc | None = None
    hum_hz: Annotated[Hertz, Field(gt=0)] = 100.0
    spur_dbc: Dbc | None = None
    spur_hz: Annotated[Hertz, Field(gt=0)] = 25e3


class RotatorSettings(Section):
    """The simulated positioner. The array turns by `gearing` times each axis's reading."""

    speed_deg_s: Annotated[Number, Field(gt=0)] = 3600.0
    backlash_deg: Annotated[Degrees, Field(ge=0, le=20)] = 0.0
    gearing: Annotated[tuple[Number, Number], OneOrPair] = (1.0, 1.0)


class SceneSettings(Section):
    source: SourceSettings = SourceSettings(azimuth_deg=30.0, polar_deg=60.0)
    seed: Annotated[Integer, Field(ge=0)] = 0
    snr_db: Level = 10.0
    level_dbfs: Level = -24.0
    carrier_offset_hz: Hertz = 1700.0
    dc_dbfs: Level = -50.0
    leakage_db: Level = -80.0
    isolation_db: Annotated[Decibels, Field(ge=6, le=200)] | None = None
    oscillator: Annotated[OscillatorSettings | None, NoneIsNothing] = None
    phase_error_deg: Annotated[Degrees, Field(ge=0)] = 0.0
    random_phases: bool = False
    gain_error_db: Annotated[Decibels, Field(ge=0, le=60)] = 0.0
    delay_error_ns: Annotated[Number, Field(ge=0, le=1e6)] = 0.0
    receiver_phase_deg: tuple[Degrees, ...] = ()
    reflection: ReflectionSettings | None = None
    azimuth_rate_deg_s: Annotated[Number, Field(ge=-1e6, le=1e6)] = 0.0
    dwell_gap_ms: Annotated[Milliseconds, Field(ge=0, le=1e6)] = 1.0
    source_on: bool = True
    conducted: bool = False
    users: dict[str, UserSettings] = {}  # noqa: RUF012 (pydantic copies it)
    patterns: str | None = None
    coupling_db: Annotated[Decibels, Field(le=-6)] | None = None
    dead: tuple[Position, ...] = ()
    swapped: tuple[tuple[Position, Position], ...] = ()
    mounting: Mounting = "normal"
    conjugate_iq: bool = False
    interferers: Annotated[tuple[InterfererSettings, ...], OneOrMany] = ()
    pilot_duty: Duty = 1.0
    packet_ms: Duration = 2.0
    rotator: RotatorSettings = RotatorSettings()
    stuck_switch: bool = False
    reached_ports: dict[Integer, tuple[Annotated[Integer, Field(ge=0, le=99)], ...]] = {}  # noqa: RUF012
    transmitter_leak_db: Annotated[Decibels, Field(ge=-200, le=60)] | None = None
    clock_error_percent: Annotated[Number, Field(ge=-50, le=50)] = 0.0
    settle_ms: Annotated[Milliseconds, Field(ge=0, le=1e4)] = 0.0
    room: Annotated[RoomSettings | None, BeforeValidator(_preset), NoneIsNothing] = None
    dense_multipath_db: Level | None = None
