"""The models of an array that some looks allow, with what each predicts of a direction left out.

All are fitted to one matrix, with a row per direction and a column per path: what the path showed,
over its plain gain and the geometry's wave. So leaving a direction out costs no second pass over
the readings.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from calibration.coupling import coupling_fits
from calibration.look import Look
from calibration.patterns import fit_patterns
from calibration.solver import UnlinkedError
from calibration.table import Point
from drivers.array.antennas import Antennas
from drivers.array.geometry import Direction, Grid
from drivers.array.response import wave_from
from drivers.support.numpy_types import Complexes, Floats, Mask

NO_TABLE, GAINS, RESPONSE = "no table", "gains", "response"
LEAST_RESPONSE_DIRECTIONS = 12  # among fewer, the choice of its two parameters wins by chance
_MOST_FOLDS = 24  # a coupling is fitted again this many times, however many the directions
_ALIGNING_STEPS = 4


@dataclass(frozen=True)
class Model:
    """`predicted` is each row of the matrix as a fit without it has it, with these `variances`."""

    name: str
    antennas: Antennas | None
    predicted: Complexes
    variances: Floats | None = None


class Models:
    """`gains` is the plain fit to the same looks. Only looks that hold every working path count."""

    def __init__(self, grid: Grid, looks: Sequence[Look], gains: Point) -> None:
        self._grid, self._carrier_hz = grid, gains.carrier_hz
        self.paths = sorted(set(gains.gains) - gains.dead)
        self.gains = np.array([gains.gains[path].gain for path in self.paths])
        self._elements = sorted({path.element for path in self.paths})
        self._columns = [self._elements.index(path.element) for path in self.paths]
        rows: dict[Direction | None, list[Complexes]] = {}
        for look in looks:
            with suppress(UnlinkedError, KeyError):
                shown = look.phasors(grid, gains.dead)
                row = np.array([shown[path].gain for path in self.paths]) / self.gains
                row /= self._wave(look.source)[self._columns]
                rows.setdefault(look.source, []).append(row / row.mean())
        self.sources = list(rows)
        self._matrix = np.array([np.mean(own, axis=0) for own in rows.values()])

    def each(self, given: Mapping[str, Antennas]) -> Iterator[Model]:
        """The simplest first. The `given` antennas are known beforehand, and need no fit."""
        count = len(self.sources)
        if count < 2:
            return
        yield Model(NO_TABLE, None, np.tile(1.0 / self.gains, (count, 1)))
        alone = np.eye(count, dtype=bool)
        for name, antennas in {GAINS: None, **given}.items():
            yield Model(name, antennas, self._with_gains(antennas, alone))
        if None in self.sources:  # a splitter bypasses the antennas
            return
        routes = np.eye(len(self._elements))[self._columns]
        by_element = self._matrix @ (routes / routes.sum(axis=0))
        waves = np.array([self._wave(source) for source in self.sources])
        folds = np.arange(count) % _MOST_FOLDS == np.arange(min(count, _MOST_FOLDS))[:, None]
        for name, fit in coupling_fits(self._grid, self._elements, waves, by_element * waves):
            predicted = np.zeros_like(self._matrix)
            for fold in folds:
                predicted[fold] = self._with_gains(fit.of(~fold), fold[None])
            yield Model(name, fit.of(np.ones(count, bool)), predicted)
        if count >= LEAST_RESPONSE_DIRECTIONS:
            cosines = np.array([self._grid.cosines_of(s) for s in filter(None, self.sources)])
            departures = by_element / by_element.mean(axis=1, keepdims=True) - 1.0
            found = fit_patterns(self._elements, cosines @ self._grid.axes, departures)
            predicted = (1.0 + found.predicted)[:, self._columns]
            yield Model(RESPONSE, found.patterns, predicted, found.variances)

    def _with_gains(self, antennas: Antennas | None, folds: Mask) -> Complexes:
        """The rows of each fold, from these antennas and the gains that best fit the other rows."""
        shapes = np.ones_like(self._matrix)
        if antennas is not None:
            each = [self._wave(source, antennas) / self._wave(source) for source in self.sources]
            shapes = np.array(each)[:, self._columns]
        gains = np.ones(len(self.paths))
        for _ in range(_ALIGNING_STEPS):  # each direction has a factor of its own
            expected = shapes * gains
            factors = np.vecdot(expected, self._matrix) / np.vecdot(expected, expected)
            scaled = shapes * factors[:, None]
            pulls, weights = self._matrix * scaled.conj(), np.abs(scaled) ** 2
            gains = pulls.sum(axis=0) / weights.sum(axis=0)
        rest = (pulls.sum(axis=0) - folds @ pulls) / (weights.sum(axis=0) - folds @ weights)
        numbers, rows = np.nonzero(folds)
        return np.asarray(shapes[rows] * rest[numbers])

    def _wave(self, source: Direction | None, antennas: Antennas | None = None) -> Complexes:
        return wave_from(source, self._grid, self._elements, self._carrier_hz, antennas)
