"""Solve for gains from dwells whose own complex gains are unknown."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from calibration.table import PathGain
from drivers.array.wiring import SignalPath
from drivers.pilot.reading import Reading
from drivers.support.errors import NoSignalError
from drivers.support.numpy_types import Complexes, Indices

Node = TypeVar("Node", bound=Hashable)
# No dwell counts for more than one whose phases are this good: beyond it the room's errors rule.
_BEST_PHASE_RAD = math.radians(1.0)
_STEPS = 60


class UnlinkedError(NoSignalError):
    """Some phases were never compared with the rest."""


@dataclass(frozen=True)
class Sighting:
    """A reading, and what each of its channels would show if its unknown gain were 1."""

    reading: Reading
    expected: Complexes


@dataclass(frozen=True)
class Solution(Generic[Node]):
    """Gains with a median magnitude of 1. `misfit_rad` is the scatter beyond noise."""

    gains: dict[Node, PathGain]
    misfit_rad: float


def solve_gains(
    sightings: Sequence[Sighting], node_of: Callable[[SignalPath], Node | None]
) -> Solution[Node]:
    """Fit value = (dwell's gain) x (node's gain). A path that maps to no node is left out."""
    index: dict[Node, int] = {}
    rows = []
    for dwell, sighting in enumerate(sightings):
        reading = sighting.reading
        snr = reading.energy / reading.noise
        weight = (1.0 / snr + 2.0 * _BEST_PHASE_RAD**2 / len(reading.paths)) ** -0.5
        for path, part, expected in zip(
            reading.paths, reading.signature, sighting.expected, strict=True
        ):
            if (node := node_of(path)) is not None:
                noise = 0.5 * (1.0 + reading.snapshots / snr) / max(snr * abs(part) ** 2, 0.1)
                noise += reading.wander_rad2
                rows.append(
                    (dwell, index.setdefault(node, len(index)), weight * part / expected, noise)
                )
    dwells, nodes, values, noise_rad2 = (np.array(column) for column in zip(*rows, strict=True))
    dwells = np.unique(dwells, return_inverse=True)[1]
    gains = _walk_links(dwells, nodes, values, list(index))
    for _ in range(_STEPS):
        dwell_gains = _least_squares(dwells, values, gains[nodes])
        gains = _least_squares(nodes, values, dwell_gains[dwells])
    residuals = np.angle(values * (dwell_gains[dwells] * gains[nodes]).conj())
    dof = len(values) - len(gains) - len(dwell_gains) + 1
    misfit_rad2 = max(0.0, float(residuals @ residuals / dof - noise_rad2.mean())) if dof else 0.0
    weights = 1.0 / (noise_rad2 + misfit_rad2)
    information = np.bincount(
        nodes, weights * (1.0 - weights / np.bincount(dwells, weights)[dwells])
    )
    gains *= np.exp(-1j * np.angle(gains[0])) / np.median(np.abs(gains))
    solved = {
        node: PathGain(complex(gains[i]), float(information[i]) ** -0.5)
        for node, i in index.items()
    }
    return Solution(solved, math.sqrt(misfit_rad2))


def _least_squares(groups: Indices, values: Complexes, factors: Complexes) -> Complexes:
    products = values * factors.conj()
    sums = np.bincount(groups, products.real) + 1j * np.bincount(groups, products.imag)
    powers = np.bincount(groups, np.abs(factors) ** 2)
    return np.asarray(sums / np.maximum(powers, 1e-300))


def _walk_links(
    dwells: Indices, nodes: Indices, values: Complexes, names: Sequence[object]
) -> Complexes:
    """A first solution, from a spanning tree of the graph in which dwells join nodes."""
    count = len(names)
    size = count + int(dwells.max()) + 1
    graph = coo_array((np.ones(len(nodes)), (nodes, count + dwells)), shape=(size, size))
    order, parents = breadth_first_order(graph.tocsr(), 0, directed=False)
    unlinked = sorted(set(range(count)) - set(order.tolist()))
    if unlinked or count < 2:
        raise UnlinkedError(
            f"the phase of {names[unlinked[0] if unlinked else 0]} was never compared with the "
            "others'. Check the reference element's cable; recordings must be full scans."
        )
    edges = dict(
        zip(zip(nodes.tolist(), (count + dwells).tolist(), strict=True), values, strict=True)
    )
    solved = np.ones(size, dtype=complex)
    for vertex in order[1:].tolist():
        parent = int(parents[vertex])
        solved[vertex] = (edges[min(vertex, parent), max(vertex, parent)] or 1.0) / solved[parent]
    return solved[:count]
