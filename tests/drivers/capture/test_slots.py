"""The rate at which a tone turns from slot to slot, against a search by brute force."""

import numpy as np
import pytest

from drivers.capture.slots import _best_rates, cycle_of
from tests.support import noise


@pytest.mark.parametrize(("count", "rate"), [(3, -0.9), (5, 0.0), (13, 0.31), (16, 1.1)])
def test_each_shift_gets_the_rate_at_which_its_visits_agree_best(count, rate):
    random, order = np.random.default_rng(count), np.array(cycle_of(count))
    slots, rates = np.arange(len(order)), np.linspace(-1.25, 1.25, 2001)
    phasors = np.exp(2j * np.pi * random.random(count))[np.roll(order, -4)]
    means = phasors * np.exp(1j * rate * slots) + 0.02 * noise(random, 1, len(order))[0]

    def agreement(shift, rates):
        turned, states = means * np.exp(-1j * np.outer(rates, slots)), np.roll(order, -shift)
        visits = [turned[:, states == state] for state in range(count)]
        return sum(np.abs(own.sum(axis=1)) ** 2 / own.shape[1] for own in visits)

    found = _best_rates(means)
    assert found[4] == pytest.approx(rate, abs=0.01)
    for shift in slots:
        assert agreement(shift, found[shift])[0] > 0.99 * agreement(shift, rates).max()
