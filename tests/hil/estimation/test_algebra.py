"""The estimator's own algebra, against NumPy's."""

import numpy as np
import pytest

from drivers.pilot.reading import leading_eigenpair, read_unknown_waveform
from hil.estimation.snapshot import Graph, join, one_dwell
from hil.estimation.symmetric import Symmetric
from tests.support import noise


def dense(matrix):
    return np.array([[matrix.xx, matrix.xy], [matrix.xy, matrix.yy]])


def test_a_symmetric_matrix_acts_as_the_dense_one():
    a, b, rows = np.random.default_rng(0).standard_normal((3, 2, 2))
    a, b, point = a @ a.T, b @ b.T, np.array([0.6, -0.8])
    own, other = Symmetric.of(a), Symmetric.of(b)
    assert dense(own.plus(other, -3)) == pytest.approx(a - 3 * b)
    assert dense(own.mapped(*rows)) == pytest.approx(rows @ a @ rows.T)
    assert own.times(*point) == pytest.approx(a @ point)
    assert own.along(*point) == pytest.approx(point @ a @ point)
    assert own.trace_with(other) == pytest.approx(np.trace(a @ b))
    assert dense(own.inverse(np.eye(2))) == pytest.approx(np.linalg.inv(a))
    onto = np.outer(point, point)
    assert dense(own.inverse([point])) == pytest.approx(np.linalg.pinv(onto @ a @ onto, 1e-9))


@pytest.mark.parametrize("scale", [1e-60, 1.0, 1e60])
@pytest.mark.parametrize("second", [0.0, 0.05, 0.17, 0.2, 0.5, 0.99])
def test_the_leading_eigenpair_whatever_the_next_eigenvalue(second, scale):
    vectors = np.linalg.qr(noise(np.random.default_rng(0), 9, 9))[0]
    values = scale * np.array([1.0, second, *[second / 10] * 7])
    value, vector = leading_eigenpair(vectors * values @ vectors.conj().T)
    assert value / scale == pytest.approx(1.0, rel=1e-6)
    assert np.abs(vectors.conj().T @ vector) == pytest.approx(np.eye(9)[0], abs=1e-5)


def test_the_loudest_channel_need_not_hold_the_leading_eigenvector():
    matrix = np.zeros((5, 5), complex)
    matrix[0, 0], matrix[1:, 1:] = 3.9, 1.0
    value, vector = leading_eigenpair(matrix)
    assert (value, *np.abs(vector)) == pytest.approx((4.0, 0.0, 0.5, 0.5, 0.5, 0.5))


@pytest.mark.parametrize("method", ["ml", "music"])
def test_a_dwell_gives_the_same_snapshot_in_any_order_of_its_channels(method):
    random = np.random.default_rng(0)
    samples = noise(random, 6, 1) * noise(random, 1, 200) + noise(random, 6, 200)
    order, gains = random.permutation(6), noise(random, 6)
    straight = join([read_unknown_waveform(samples, 200)], one_dwell(6), method, [gains])
    mixed = join(
        [read_unknown_waveform(samples[order], 200)], Graph([order]), method, [gains[order]]
    )
    for own, other in zip(straight.allowing(0.01), mixed.allowing(0.01), strict=True):
        assert own == pytest.approx(other, rel=1e-4)
