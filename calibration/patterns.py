"""Fit each element's smooth departure from the geometry, as `Patterns` holds it.

The kernel's width and the ridge are those that make the directions left out likeliest. With
A = (K + ridge I)⁻¹, leaving out direction i gives the error (A G)_i / A_ii and the variance
1 / A_ii, so one eigendecomposition of K serves every ridge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.array.antennas import Patterns, kernel
from drivers.array.geometry import Element
from drivers.support.numpy_types import Complexes, Floats

_WIDTHS = np.geomspace(0.08, 1.0, 16)  # from the ripple of an array 6 wavelengths wide, to a slope
_RIDGES = np.geomspace(1e-6, 10.0, 15)
_SCALE_QUANTILE = 0.25  # fitted to simulated arrays, so that the radius covers about 95%
_DIGITS = 6  # far under any scan's noise, and a table then reads back exactly


class PatternFit(NamedTuple):
    """For each direction left out: the departures predicted there, and their variance."""

    patterns: Patterns
    predicted: Complexes
    variances: Floats


def fit_patterns(elements: Sequence[Element], cosines: Floats, departures: Complexes) -> PatternFit:
    cosines, departures = cosines.round(2 * _DIGITS), departures.round(_DIGITS)
    parts, best = np.ascontiguousarray(departures).view(float), None
    for width in _WIDTHS.tolist():
        values, vectors = np.linalg.eigh(kernel(cosines, cosines, width))
        turned, squares = vectors.T @ parts, vectors**2
        for ridge in _RIDGES.tolist():
            inverse = 1.0 / (values + ridge)
            variances = 1.0 / (squares @ inverse)
            errors = (vectors @ (turned * inverse[:, None]) * variances[:, None]).view(complex)
            squared = np.vecdot(errors, errors).real / len(elements) + 10.0 ** (-2 * _DIGITS)
            score = np.log(np.mean(squared / variances)) + np.log(variances).mean()
            if best is None or score < best[0]:
                best = (score, width, ridge, errors, variances, squared)
    assert best is not None
    _, width, ridge, errors, variances, squared = best
    # A direction left out sits in a gap twice as wide as any that the whole fit has, or beyond the
    # rim, and the model understates how much worse that is. Each bearing's residual adds the rest.
    scale = float(np.quantile(squared / variances, _SCALE_QUANTILE))
    patterns = Patterns(tuple(elements), cosines, departures, width, ridge, scale)
    return PatternFit(patterns, departures - errors, scale * variances)
