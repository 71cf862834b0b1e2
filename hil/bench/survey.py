"""Scan a rig into a look, for calibration and for the doctor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from calibration.look import Look
from calibration.switch_check import Lookalikes
from drivers.array.geometry import Direction
from drivers.array.wiring import PathGroup, time_shares
from drivers.dwell import Dwell, DwellPlan, RadioState, require_room
from drivers.frontend import SwitchedFrontEnd
from drivers.pilot.hearing import Hearing, Memory, Tone
from drivers.pilot.matched_filter import MatchedFilter
from drivers.pilot.waveform import Pilot
from drivers.support.errors import InputError, NoSignalError
from hil.control.acquisition import SCAN
from hil.control.identity import Identity

Progress = Callable[[int, int], None]
_SAME_TONE_HZ = 500.0
_IMAGE_SHARE = 0.1
_OPEN_SHARE = 0.25  # of the power: even a poor switch isolates by more than 6 dB


@dataclass(frozen=True)
class Survey:
    """If the pilot was found only in the `conjugated` samples, the hearing is of those."""

    dwells: Sequence[Dwell]
    radio: RadioState
    hearing: Hearing
    conjugated: bool

    def look(self, source: Direction | None) -> Look:
        hearing = self.hearing
        return Look(
            source,
            hearing.readings,
            self.radio,
            self.dwells[0].unix_time_s,
            conjugated=self.conjugated,
            flags=hearing.flags,
            refusal=None if hearing.proven else hearing.heard(),
        )


def survey_of(pilot: Pilot, radio: RadioState, dwells: Sequence[Dwell], memory: Memory) -> Survey:
    matched = MatchedFilter(pilot, radio)
    hearing = matched.hear(dwells, memory)
    if (
        pilot.kind != "unknown"
        and not dwells[0].demodulated
        and (mirrored := matched.mirrored(dwells)).proven
    ):
        found, true = hearing.memory.pilot, mirrored.memory.pilot
        if not hearing.proven or (found and true and _is_image(found, true)):
            return Survey(dwells, radio, mirrored, True)
    return Survey(dwells, radio, hearing, False)


def _is_image(tone: Tone, of: Tone) -> bool:
    """A radio leaves a faint copy of each signal on the other side of DC."""
    return (
        abs(tone.offset_hz - of.offset_hz) < _SAME_TONE_HZ and tone.power < _IMAGE_SHARE * of.power
    )


def identity_for(front_end: SwitchedFrontEnd) -> Identity:
    return Identity(None if front_end.transmitter is None else front_end.capture_muted)


class Surveyor:
    def __init__(self, pilot: Pilot, front_end: SwitchedFrontEnd, identity: Identity) -> None:
        self._pilot = pilot
        self._front_end = front_end
        self._identity = identity

    def survey(
        self,
        groups: Sequence[PathGroup],
        samples: int,
        progress: Progress = lambda done, total: None,
    ) -> Survey:
        require_room(sum(map(len, groups)), samples)
        radio = self._front_end.radio.state()

        def attempt(memory: Memory) -> tuple[Survey, Hearing, Sequence[Dwell]]:
            dwells: list[Dwell] = []
            for done, group in enumerate(groups, start=1):
                dwells += self._front_end.capture(
                    [DwellPlan(group, samples * time_shares(group))], SCAN
                )
                progress(done, len(groups))
            found = survey_of(self._pilot, radio, dwells, memory)
            return found, found.hearing, dwells

        return self._identity.confirmed(attempt, MatchedFilter(self._pilot, radio).hear)

    def opens(self, survey: Survey, suspect: Lookalikes) -> bool | None:
        """Whether a path falls silent when this switch is opened; None if it has no open state."""
        path = suspect.paths[0]
        closed = next(dwell for dwell in survey.dwells if path in dwell.paths)
        step, own = closed.plan, suspect.channels_on(path)
        try:
            opened = self._front_end.capture_without(step, own)
        except (InputError, NoSignalError):
            return None
        still_closed: frozenset[int] = getattr(self._front_end.switch, "closed", frozenset())
        if any(suspect.channels_on(other) & still_closed for other in suspect.paths):
            return None
        readings = survey_of(self._pilot, survey.radio, [closed, opened], Memory()).hearing.readings
        row = closed.paths.index(path)
        before, after = (r.covariance[row, row].real / r.samples for r in readings)
        return bool(after < _OPEN_SHARE * before)
