"""A filter's output in every piece, and how far it stands above what lies beside it.

The *neighbours* are outputs of filters that the pilot cannot pass: the next frequencies for a tone,
other delays for a code. Whatever else is on the air shows in them as it does in the output itself.
An interferer has a direction, so it fills one dimension across the receivers, and then passes for
the signature. The floor is therefore measured along the signature as well as over all channels.
"""

from dataclasses import dataclass

import numpy as np

from drivers.pilot.pieces import Pieces
from drivers.pilot.reading import FALSE_ALARM_NATS, SILENCE, noise_ceiling
from drivers.support.numpy_types import Complexes, Floats, Mask

NEIGHBOURS = 32  # fix the floor to about 18%
HEARD_NATS = 9.0  # noise passes in one piece about once in 1e4 tries
SURE_SIGMAS = 4.5  # a normal variable exceeds this about once in 3e5 tries
_NEAREST = 4  # the neighbours within two cells, where slow modulation shows
_SHOULDER = 4.0  # noise alone lifts their mean this far about once in 1e5 tries


@dataclass(frozen=True)
class Filter:
    """`templates` are (pieces, taps, samples), each piece's orthonormal or zero.

    `beside` has the neighbours' frequencies, the nearest first, and `valid` marks those that a
    short piece has room for. Picking the best of several filters gives noise `search_nats`.
    """

    templates: Complexes
    cycles: Floats
    beside: Floats
    valid: Mask
    search_nats: Floats

    def outputs(self, rows: Complexes) -> Complexes:
        return np.asarray(rows @ self.templates.conj().transpose(0, 2, 1))


class Match:
    """Arrays have a row per piece. `wave` is the fitted signal, and `residual` what it leaves.

    `spectrum` is the residual's, after multiplying by `despread` where a code needs that.
    """

    def __init__(
        self, pieces: Pieces, rows: Complexes, filter_: Filter, despread: Complexes | None = None
    ) -> None:
        self.pieces, self.filter = pieces, filter_
        outputs = filter_.outputs(rows)
        self.wave: Complexes = outputs @ filter_.templates
        self.residual: Complexes = rows - self.wave
        self.spectrum, neighbours = pieces.spectra(
            self.residual if despread is None else self.residual * despread, filter_.beside
        )
        self.outputs = outputs = outputs.astype(complex)
        self.taps = (filter_.templates[:, :, 0] != 0.0).sum(axis=1).clip(1)
        self.caught: Floats = np.vecdot(outputs, outputs).real
        # The leading singular vector, by way of the smaller of the two Gram matrices.
        values, vectors = np.linalg.eigh(outputs.conj().transpose(0, 2, 1) @ outputs)
        self.leading: Floats = values[:, -1] + SILENCE
        self.signature: Complexes = np.vecdot(vectors[:, None, :, -1].conj(), outputs)
        self.signature /= np.sqrt(self.leading)[:, None]
        self.power: Floats = self.leading / (pieces.lengths * pieces.channels)

        self.dof = filter_.valid.sum(axis=1)
        neighbours *= filter_.valid[:, None]
        along = np.abs(self.signature.conj()[:, None] @ neighbours)[:, 0] ** 2
        self.channel_floors: Floats = np.vecdot(neighbours, neighbours).real / self.dof[:, None]
        self.along_floor: Floats = along.sum(axis=1) / self.dof + SILENCE
        self.mean_floor: Floats = self.channel_floors.sum(axis=1) / pieces.channels + SILENCE
        self.floor: Floats = np.maximum(self.along_floor, self.mean_floor)
        self._shoulders = along[:, :_NEAREST].sum(axis=1) / (_NEAREST * self.floor)

    def narrow_floor(self) -> Floats:
        """The floor, raised to the shoulders of a signal that is more than a cell wide."""
        count, shoulders = len(self._shoulders), self._shoulders
        usual = float(np.minimum(shoulders, _SHOULDER).sum()) / count
        raised = usual if usual > 1.0 + SURE_SIGMAS * (_NEAREST * count) ** -0.5 / 2.0 else 1.0
        return np.asarray(self.floor * np.where(shoulders > _SHOULDER, shoulders, raised))

    def nats(self, floor: Floats) -> Floats:
        """Per channel. On noise each tap adds a unit exponential, although the floor is unsure."""
        return np.asarray(self.dof[:, None] * np.log1p(self.caught / (self.dof * floor)[:, None]))

    def heard(self, floor: Floats) -> Mask:
        """The pieces that show the signal by themselves."""
        needed = noise_ceiling(
            self.pieces.channels * self.taps, HEARD_NATS + self.filter.search_nats
        )
        return np.asarray(self.nats(floor).sum(axis=1) > needed)

    def is_real(self) -> bool:
        """Whether it stands out in all pieces together or in one, on any channel."""
        nats, dof = self.nats(self.floor).sum(axis=1), self.pieces.channels * self.taps
        needed = FALSE_ALARM_NATS + np.log(self.pieces.bins)
        together = nats.sum() > noise_ceiling(dof.sum(), needed)
        return bool(together or (nats > noise_ceiling(dof, needed)).any())

    def directional(self) -> Mask:
        """Where the neighbours come from the signature's own direction, unlike receivers' noise."""
        shares = np.abs(self.signature) ** 2 * self.channel_floors
        expected = shares.sum(axis=1)
        spread = np.sqrt(np.abs(expected**2 - np.vecdot(shares, shares)) / self.dof)
        return np.asarray(self.along_floor > 1.001 * expected + SURE_SIGMAS * spread + SILENCE)
