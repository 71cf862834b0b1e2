"""The simulated world between a source and the converters.

Phase comes from the distance between source and antenna. Nothing here shares code with the
estimator's steering vectors, so a wrong sign in either shows.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from drivers.array.geometry import SPEED_OF_LIGHT_M_S, Direction, Grid
from drivers.array.wiring import PORTS_PER_SWITCH, SignalPath, Wiring, channels_of
from drivers.dwell import RadioState
from drivers.mock.interferers import gate, interfering_waveform
from drivers.mock.oscillator import envelope, frequency_error_hz
from drivers.mock.patterns import FarFields
from drivers.mock.room import Room, dense_multipath
from drivers.mock.settings import OscillatorSettings, SceneSettings
from drivers.pilot.waveform import Pilot, zadoff_chu
from drivers.support.numpy_types import Complexes, Floats

NOMINAL_GAIN_DB = 30.0  # the gain at which the scene's level_dbfs holds
_FAR_AWAY_M = 1e6
_MOST_FIELDS = 256  # kept for sources that have not moved

# Gives this many samples of the transmitted baseband signal, at unit power when on.
Waveform = Callable[[int, RadioState], Complexes]


# The channels closed from each of these samples of a buffer on. The first is sample 0.
Timeline = Sequence[tuple[int, Collection[int]]]


def settling(left: frozenset[int], reached: frozenset[int], samples: float) -> Timeline:
    """While a switch moves, only what it does not touch is connected."""
    return [(0, left & reached), (math.ceil(samples), reached)] if samples > 0 else [(0, reached)]


def cycling(
    cycle: Sequence[frozenset[int]],
    slot_us: float,
    place: float,
    settings: SceneSettings,
    samples: int,
    rate_hz: float,
) -> Timeline:
    """A buffer that starts `place` slots into a sequencer's cycle, whose clock may be off."""
    slot = slot_us * 1e-6 * rate_hz * (1.0 + settings.clock_error_percent / 100.0)
    settle, timeline = min(slot, settings.settle_ms * 1e-3 * rate_hz), []
    for number in range(int(place), int(place + samples / slot) + 1):
        start, state = (number - place) * slot, cycle[number % len(cycle)]
        timeline += [(max(0, round(start)), state & cycle[(number - 1) % len(cycle)])] * (
            settle > 0
        )
        timeline.append((max(0, round(start + settle)), state))
    return timeline


@dataclass
class User:
    """The sender of one pilot."""

    pilot: Pilot
    source: Direction
    is_on: bool
    level_db: float
    azimuth_rate_deg_s: float


def _users(settings: SceneSettings, pilots: Sequence[Pilot]) -> dict[str | None, User]:
    """Those that the settings do not place are spread evenly in azimuth from the first."""
    users = {}
    for number, own in enumerate(pilots):
        name, source = getattr(own, "name", None), settings.source.direction
        if stated := settings.users.get(name or ""):
            users[name] = User(
                own, stated.direction, stated.source_on, stated.level_db, stated.azimuth_rate_deg_s
            )
            continue
        source = replace(source, azimuth_deg=source.azimuth_deg + 360.0 * number / len(pilots))
        users[name] = User(own, source, True, 0.0, settings.azimuth_rate_deg_s)
    return users


def _amplitude(level_db: float) -> float:
    return math.pow(10.0, level_db / 20.0)


class Scene:
    """Seeded and repeatable. Its clock advances with the samples taken, not with the wall.

    `source`, `source_on`, `conducted`, `snr_db`, `interferers`, `stuck_switch` and
    `receiver_phase_rad` may be changed at any time. `injection` lists the paths fed from a splitter
    rather than from an antenna. `users` has each pilot's sender by name; `source` is the first's.
    """

    def __init__(
        self,
        settings: SceneSettings,
        grid: Grid,
        wiring: Wiring,
        pilots: Sequence[Pilot],
        injection: Collection[SignalPath] = (),
        fields: FarFields | None = None,
    ) -> None:
        self.settings = settings
        self.wiring = wiring
        self.placed_users = partial(_users, settings, pilots)  # afresh, as the settings have them
        self.users = self.placed_users()
        self.source_on = settings.source_on
        self.conducted = settings.conducted
        self.snr_db = settings.snr_db
        self.interferers = list(settings.interferers)
        self.stuck_switch = settings.stuck_switch
        self._oscillator = settings.oscillator or OscillatorSettings()
        self._paths = paths = sorted(wiring.paths + wiring.spare)
        self.before_sampling: Callable[[], None] = lambda: None  # a positioner catches up
        self.keyed = True  # by the rig's own transmitter
        self.waveform: Waveform = partial(self._pilot_waveform, pilots[0])
        self.receiver_phase_rad = np.zeros(wiring.receiver_count)
        given = settings.receiver_phase_deg[: wiring.receiver_count]
        self.receiver_phase_rad[: len(given)] = np.radians(given)
        self.room = None if settings.room is None else Room.drawn(settings.room, settings.seed)
        self._index = {path: index for index, path in enumerate(paths)}
        self._receivers = np.array([path.receiver for path in paths])
        self._injected = np.array([path in injection for path in paths])
        self._place_antennas(grid, paths)
        self._far_fields = fields
        self._field_of = fields.numbers(self._antennas_m[:, :2]) if fields else []
        self._draw_hardware(paths)
        self._fields: dict[object, Complexes] = {}
        self._switch_states: dict[frozenset[int], csr_array] = {}
        firsts = {path.receiver: path for path in reversed(wiring.paths)}
        self._stuck_at = channels_of(firsts.values())
        self.reseed(settings.seed)

    @property
    def _first(self) -> User:
        return next(iter(self.users.values()))

    @property
    def source(self) -> Direction:
        return self._first.source

    @source.setter
    def source(self, direction: Direction) -> None:
        self._first.source = direction

    def sources(self) -> dict[str | None, Direction]:
        return {name: user.source for name, user in self.users.items()}

    def reseed(self, *seed: int) -> None:
        """Restart the noise. The hardware's errors stay as they are."""
        self.random = np.random.default_rng([1, *seed])
        self._time_s = 0.0

    def path_gain(self, path: SignalPath, carrier_hz: float) -> complex:
        """The true complex gain of a path, its receiver included."""
        index = self._index[path]
        turn = (
            self.receiver_phase_rad[path.receiver] - math.tau * carrier_hz * self._delays_s[index]
        )
        return complex(self._gains[index] * np.exp(1j * turn))

    def sample(
        self, timeline: Timeline, count: int, state: RadioState, bits: int = 12
    ) -> Complexes:
        """One buffer from every receiver, in converter codes."""
        self.before_sampling()
        settings, receivers = self.settings, self.wiring.receiver_count
        rate_hz = state.sample_rate_hz or 1.0
        timeline = [(0, self._stuck_at)] if self.stuck_switch else timeline
        edges = np.minimum([start for start, _ in timeline] + [count], count)
        passed = {closed: self._passed(closed) for closed in {frozenset(c) for _, c in timeline}}
        modulation = partial(envelope, self._oscillator, count, rate_hz, self._time_s, self.random)

        def responses(interferer: Direction | None) -> Complexes:
            arriving = self._arriving(interferer, state.carrier_hz)
            found = {closed: own @ arriving for closed, own in passed.items()}
            each = np.array([found[frozenset(closed)] for _, closed in timeline]) * turns
            return np.repeat(each.T, np.diff(edges), axis=1)

        # Each buffer starts at an unknown time, so the carrier's phase is new.
        turns = np.exp(1j * (self.receiver_phase_rad + self.random.uniform(0.0, math.tau)))
        noise_rms = math.sqrt(1.0 / (1.0 + _amplitude(self.snr_db) ** 2))
        signal_rms = noise_rms * _amplitude(self.snr_db)
        block = self.random.standard_normal((receivers, 2 * count)).view(np.complex128)
        block *= noise_rms / math.sqrt(2.0)
        pilot = self.waveform(count, state) * (signal_rms * (self.source_on and self.keyed))
        pilot *= gate(settings.pilot_duty, settings.packet_ms, count, rate_hz, self.random)
        pilot *= modulation()
        block += responses(None) * (pilot * (self._first.is_on * _amplitude(self._first.level_db)))
        if settings.transmitter_leak_db is not None:
            block += (turns * _amplitude(settings.transmitter_leak_db))[:, None] * pilot
        for user in list(self.users.values())[1:]:
            level = signal_rms * _amplitude(user.level_db) * (user.is_on and self.source_on)
            turn = np.exp(1j * self.random.uniform(0.0, math.tau))
            block += responses(user.source) * (
                self._pilot_waveform(user.pilot, count, state) * level * turn * modulation()
            )
        for other in self.interferers:
            wave = interfering_waveform(other, count, rate_hz, self._time_s, self.random)
            block += responses(other.direction) * (wave * signal_rms * _amplitude(other.level_db))
        gains_db = np.resize(state.gains_db or NOMINAL_GAIN_DB, receivers)
        block *= 10.0 ** ((settings.level_dbfs + gains_db[:, None] - NOMINAL_GAIN_DB) / 20.0)
        block += self._dc[:, None]
        self._advance(count / (state.sample_rate_hz or math.inf) + settings.dwell_gap_ms / 1e3)
        full_scale = 1 << (bits - 1)
        codes = np.clip(np.rint(block.view(np.float64) * full_scale), -full_scale, full_scale - 1)
        block = codes.view(np.complex128)
        return block.conj() if settings.conjugate_iq else block

    def _place_antennas(self, grid: Grid, paths: list[SignalPath]) -> None:
        actual = {}
        for first, second in self.settings.swapped:
            actual[first], actual[second] = second, first
        numbers = {element: number for number, element in enumerate(grid.all_elements)}
        self._antenna_of = np.array([numbers[actual.get(p.element, p.element)] for p in paths])
        mounted_m = grid.mounted_positions_m(grid.all_elements, self.settings.mounting)
        self._antennas_m: Floats = np.column_stack([mounted_m, np.zeros(len(mounted_m))])

    def patterns(self, vectors: Floats) -> Complexes:
        """What each antenna hears from each direction, as a row, over what a point would."""
        if self._far_fields is None:
            return np.ones((len(self._antennas_m), len(vectors)), complex)
        return self._far_fields.towards(vectors)[self._field_of]

    def coupling(self, carrier_hz: float) -> Complexes:
        """What each antenna passes to each other, falling as the square of their distance."""
        assert self.settings.coupling_db is not None
        apart_m = np.linalg.norm(self._antennas_m[:, None] - self._antennas_m, axis=2)
        lags = math.tau * carrier_hz * apart_m / SPEED_OF_LIGHT_M_S
        lags += np.random.default_rng([2, self.settings.seed]).uniform(0.0, math.tau)
        np.fill_diagonal(apart_m, np.inf)
        levels = _amplitude(self.settings.coupling_db) * (apart_m.min() / apart_m) ** 2
        return np.asarray(levels * np.exp(-1j * lags))

    def _draw_hardware(self, paths: list[SignalPath]) -> None:
        settings, count = self.settings, len(paths)
        random = np.random.default_rng([0, settings.seed])
        phases = random.normal(0.0, math.radians(settings.phase_error_deg), count)
        phases += random.uniform(-math.pi, math.pi, count) * settings.random_phases
        gains_db = random.uniform(-1.0, 1.0, count) * settings.gain_error_db
        alive = np.array([path.element not in settings.dead for path in paths])
        self._gains = np.where(
            self._injected, 1.0, alive * 10.0 ** (gains_db / 20) * np.exp(1j * phases)
        )
        self._delays_s = (
            random.uniform(0.0, settings.delay_error_ns * 1e-9, count) * ~self._injected
        )
        switched = np.array([bool(path.channels) for path in paths])
        self._leaks = switched * _amplitude(settings.leakage_db)
        self._leaks = self._leaks * np.exp(1j * random.uniform(0.0, math.tau, count))
        dc_phases = random.uniform(0.0, math.tau, self.wiring.receiver_count)
        self._dc = _amplitude(settings.dc_dbfs) * np.exp(1j * dc_phases)
        self._isolations = {
            channel: _amplitude(-settings.isolation_db) * np.exp(1j * random.uniform(0.0, math.tau))
            for channel in sorted(self.wiring.channels)
            if settings.isolation_db is not None
        }

    def _wave_from(self, source: Direction, carrier_hz: float) -> Complexes:
        range_m = source.range_m or _FAR_AWAY_M
        distances_m = np.linalg.norm(
            range_m * np.array(source.unit_vector) - self._antennas_m, axis=1
        )
        extra_s = (distances_m - range_m) / SPEED_OF_LIGHT_M_S
        wave: Complexes = range_m / distances_m * np.exp(-1j * math.tau * carrier_hz * extra_s)
        return wave * self.patterns(np.array([source.unit_vector]))[:, 0]

    def _wave_in_room(self, source: Direction, carrier_hz: float) -> Complexes:
        assert self.room is not None
        return self.room.wave(source, self._antennas_m, carrier_hz, self.patterns)

    def _passed(self, closed: frozenset[int]) -> csr_array:
        """What each receiver gets of each path, with these channels closed."""
        if closed not in self._switch_states:
            if len(self._switch_states) > _MOST_FIELDS:
                self._switch_states.clear()
            shares, made = self._leaks.copy(), set(map(self._reached, closed))
            if self._isolations:  # a signal that meets two open switches is isolated twice
                shares += [
                    math.prod(self._isolations[c] for c in path.channels if c not in made)
                    for path in self._paths
                ]
            shares[[self._index[path] for path in self.wiring.connected(made)]] = 1.0
            self._switch_states[closed] = csr_array(
                (shares, (self._receivers, np.arange(len(shares)))),
                (self.wiring.receiver_count, len(shares)),
            )
        return self._switch_states[closed]

    def _reached(self, channel: int) -> int:
        """Faulty control lines close another port than the one asked for."""
        switch, port = divmod(channel, PORTS_PER_SWITCH)
        ports = self.settings.reached_ports.get(switch, ())
        return channel - port + ports[port - 1] if 0 < port <= len(ports) else channel

    def _arriving(self, interferer: Direction | None, carrier_hz: float) -> Complexes:
        """The pilot, or an interferer, at the end of each path."""
        key = (interferer or self.source, interferer is None, self.conducted, carrier_hz)
        if key not in self._fields:
            if len(self._fields) > _MOST_FIELDS:
                self._fields.clear()
            wave_from = self._wave_from if self.room is None else self._wave_in_room
            wave = wave_from(key[0], carrier_hz)
            if interferer is None and (dense_db := self.settings.dense_multipath_db) is not None:
                dense = dense_multipath(self._antennas_m, carrier_hz, self.settings.seed)
                wave = wave + _amplitude(dense_db) * dense
            if interferer is None and (echo := self.settings.reflection) is not None:
                strength = _amplitude(echo.level_db) * np.exp(1j * math.radians(echo.phase_deg))
                wave = wave + strength * self._wave_from(echo.direction, carrier_hz)
            if self.settings.coupling_db is not None:
                wave = wave + self.coupling(carrier_hz) @ wave
            wave = wave[self._antenna_of]
            # A splitter carries the pilot, and nothing from the air.
            wave = np.where(self._injected | self.conducted, float(interferer is None), wave)
            self._fields[key] = (
                wave * self._gains * np.exp(-1j * math.tau * carrier_hz * self._delays_s)
            )
        return self._fields[key]

    def _pilot_waveform(self, pilot: Pilot, count: int, state: RadioState) -> Complexes:
        if pilot.kind == "unknown":
            noise = self.random.standard_normal(2 * count).view(np.complex128) / math.sqrt(2.0)
            if pilot.bandwidth_hz is None:
                return noise
            offsets_hz = (
                np.fft.fftfreq(count, 1.0 / (state.sample_rate_hz or 1.0)) - pilot.offset_hz
            )
            inside = np.abs(offsets_hz) <= pilot.bandwidth_hz / 2.0
            return np.asarray(np.fft.ifft(noise * inside) * count / math.sqrt(inside.sum() or 1))
        offset_hz = pilot.offset_hz + self.settings.carrier_offset_hz
        offset_hz += frequency_error_hz(self._oscillator, state.carrier_hz)
        cycles = offset_hz / (state.sample_rate_hz or 1.0)
        tone: Complexes = np.exp(1j * math.tau * cycles * np.arange(count))
        if pilot.kind == "tone":
            return tone
        delay = self.random.uniform(0.0, pilot.length)
        ramp = np.exp(-1j * math.tau * np.fft.fftfreq(pilot.length) * delay)
        period = np.fft.ifft(np.fft.fft(zadoff_chu(pilot.length, pilot.root)) * ramp)
        return np.asarray(tone * np.resize(period, count))

    def _advance(self, elapsed_s: float) -> None:
        self._time_s += elapsed_s
        for user in self.users.values():
            if user.azimuth_rate_deg_s:
                azimuth_deg = (
                    user.source.azimuth_deg + user.azimuth_rate_deg_s * elapsed_s
                ) % 360.0
                user.source = replace(user.source, azimuth_deg=azimuth_deg)
