"""What each piece of a match is worth: its noise, and whether it was spoiled or missed."""

from collections.abc import Sequence

import numpy as np

from drivers.pilot.capture import Capture, labels_of
from drivers.pilot.lines import typical
from drivers.pilot.match import SURE_SIGMAS, Match
from drivers.pilot.reading import FALSE_ALARM_NATS, SILENCE, Reading, merged, pooled_noise
from drivers.support.numpy_types import Floats, Mask

_ROUNDING = 1e-12  # of the total power: what single precision leaves of a perfect fit
_SURE_SNR = 50.0  # after integration; noise takes nine tenths of such a signal once in 1e10 tries
_MISSED_SHARE = 0.1
_OUTSHINING = 20.0  # no element is this much stronger than the typical one; a passing signal is
_BURST = 4.0  # a piece this much noisier than the quietest is worth taking again
# An interferer turns the signature by an angle whose square is about floor/signal. This allows for
# an unlucky draw, since the turn hides that much of the interferer from the noise estimate.
_TURN_MARGIN = 3.0
_NOTICEABLE = 0.5  # of the pilot's power: a weaker signal, spread over the band, does no harm


class Quality:
    """Arrays have an entry per piece.

    A piece is `usable` unless the pilot `missed` it or something else may pass for the pilot there.
    A `good` one would not be better for being taken again. `foreign` marks another signal.
    """

    def __init__(self, match: Match) -> None:
        self.match, pieces = match, match.pieces
        floor = match.narrow_floor()
        self.heard = match.heard(floor)
        self.power = power = typical(match.power, self.heard)
        nats = match.nats(floor)
        self._evidence = nats.sum(axis=1) - nats.max(axis=1)  # one channel has no phase to compare
        self._energies = np.vecdot(match.residual, match.residual).real.astype(float)
        self.other_power: Floats = self._energies.sum(axis=1) / (pieces.lengths * pieces.channels)
        across, self._noise_dof = self._noise_across()
        directional = match.directional() | (floor > _BURST * match.floor)
        hidden = np.minimum(1.0, _TURN_MARGIN * floor / match.leading)
        self.noise: Floats = across + directional * np.maximum(floor - across, 0.0) * hidden

        expected = self.heard.any() * power * pieces.lengths * pieces.channels
        needed = _SURE_SNR + 2.0 * match.filter.search_nats
        self.missed: Mask = ~self.heard & (expected > needed * floor)
        self.missed &= match.leading < _MISSED_SHARE * expected + match.filter.search_nats * floor
        outshone = self.heard & (match.power > _OUTSHINING * power)
        self.usable: Mask = ~(self.missed | outshone | (directional & ~self.heard))
        self.usable &= match.leading > 2.0 * SILENCE
        burst = (across > _BURST * across.min()) & (
            match.mean_floor > _BURST * match.mean_floor.min()
        )
        self.good: Mask = self.usable & ~burst
        loud = across > max(_BURST**2 * across.min(), _NOTICEABLE * power)
        self.coherent, elsewhere = self._coherent_powers()
        self.foreign: Mask = outshone | (burst & loud) | (elsewhere > _NOTICEABLE * power)

    def readings(self, dwells: Sequence[Capture]) -> list[Reading]:
        """One for each dwell, from its usable pieces; from all of them if it has none."""
        match, pieces = self.match, self.match.pieces
        covariances = match.outputs @ match.outputs.conj().transpose(0, 2, 1)
        searched = match.filter.search_nats * (1.0 - 1.0 / pieces.channels)
        columns = {
            "snapshots": match.taps,
            "leading": match.leading,
            "noise": pooled_noise(self.noise, self._noise_dof),
            "evidence": self._evidence,
            "evidence_dof": (pieces.channels - 1) * match.taps + searched,
            "samples": pieces.lengths,
            "usable": self.usable,
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        parts: list[list[Reading]] = [[] for _ in dwells]
        for piece, (index, row) in enumerate(zip(pieces.dwell_of.tolist(), rows, strict=True)):
            dwell = dwells[index]
            size = len(dwell.paths)
            parts[index].append(
                Reading(
                    covariance=covariances[piece, :size, :size],
                    signature=match.signature[piece, :size],
                    **labels_of(dwell),
                    **dict(zip(columns, row, strict=True)),
                )
            )
        return [merged([piece for piece in own if piece.usable] or own) for own in parts]

    def _noise_across(self) -> tuple[Floats, Floats]:
        """The noise that lies off the signature, with its degrees of freedom.

        That leaves out phase noise and distortion, which all channels share and which move no
        bearing. The whole band measures it best, unless the neighbours show that it is not white.
        """
        match, pieces = self.match, self.match.pieces
        others, total = pieces.channels - 1, self._energies.sum(axis=1)
        signature = match.signature.astype(np.complex64)[:, :, None]
        beam = signature.conj().transpose(0, 2, 1) @ match.residual
        off = (match.residual - signature * beam).reshape(len(beam), -1)
        least = _ROUNDING * (total + match.leading) / pieces.lengths + SILENCE
        wide_dof, local_dof = others * (pieces.lengths - 1 - match.taps), others * match.dof
        wide = np.vecdot(off, off).real / wide_dof + least
        local = (
            np.maximum(pieces.channels * match.mean_floor - match.along_floor, 0.0) / others + least
        )
        white = np.abs(np.log(local / wide)) < SURE_SIGMAS / np.sqrt(local_dof)
        return np.where(white, wide, local), np.where(white, wide_dof, local_dof)

    def _coherent_powers(self) -> tuple[Floats, Floats]:
        """What neighbouring channels share of the residual, and the part not from the pilot's way.

        Receivers' own noise is not shared. The pilot's side bands are, but in the pilot's phase.
        """
        match, pieces = self.match, self.match.pieces
        shared = np.vecdot(match.residual[:, 1:], match.residual[:, :-1]).astype(complex)
        turned = shared * np.exp(
            -1j * np.angle(match.signature[:, :-1] * match.signature[:, 1:].conj())
        )
        parts = np.abs([shared, turned - np.maximum(turned.real, 0.0)])
        chance = self._energies[:, 1:] * self._energies[:, :-1] / pieces.lengths[:, None]
        real = parts * (parts**2 > FALSE_ALARM_NATS * chance)
        coherent, elsewhere = real.sum(axis=2) / (pieces.lengths * (pieces.channels - 1))
        return coherent, elsewhere
