"""Choose a set by a method's name."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from drivers.array.geometry import Element
from drivers.support.errors import InputError
from hil.selection.bound import ANY_AZIMUTH, cost, paper_crlb_rad2, weighting_for
from hil.selection.greedy import expected_set, greedy_set, grow, random_start
from hil.selection.model import SelectionModel, paper_model
from hil.selection.optimal import optimal_set
from hil.selection.robust import robust_set
from hil.selection.settings import MainMethod


@dataclass(frozen=True)
class Selection:
    """A set, and its bound at a polar angle of 60° and 0 dB. No azimuth means the mean over all."""

    elements: tuple[Element, ...]
    crlb_rad2: float
    azimuth_deg: float | None
    method: str

    def to_json(self) -> dict[str, Any]:
        return {
            "elements": [list(element) for element in self.elements],
            "crlb_rad2": self.crlb_rad2,
            "azimuth_deg": self.azimuth_deg,
            "method": self.method,
        }


def choose(
    model: SelectionModel,
    count: int,
    azimuth_deg: float | None,
    method: str,
    seed: int = 0,
    seen: Sequence[int] = (),
    step_rad: tuple[float, float] = (math.pi, math.pi),
) -> list[int]:
    """`robust` counts the elements already `seen`, and needs the carrier phase across a pitch."""
    if method not in get_args(MainMethod):
        raise InputError(
            f"the method must be one of {', '.join(get_args(MainMethod))}, not {method!r}"
        )
    if azimuth_deg is not None and not math.isfinite(azimuth_deg):
        raise InputError(f"the azimuth must be a number of degrees, not {azimuth_deg}")
    if method == "all":
        return list(range(len(model.elements)))
    model.require_count(count)
    if method == "robust":
        return robust_set(model, count, seen, step_rad)
    if method == "random":
        start = random_start(model, np.random.default_rng(seed))
        return grow(model, start, count, weighting_for(azimuth_deg, model.grid))
    if method == "expected":
        chosen = expected_set(model, count, ANY_AZIMUTH)
        if not np.isfinite(cost(model.set_moments(np.array(chosen)), ANY_AZIMUTH)):
            raise InputError(
                f"Theorem 1's {count} elements lie in a line on this array. Take more."
            )
        return chosen
    return (optimal_set if method == "optimal" else greedy_set)(model, count, azimuth_deg)


def select(
    size: int | tuple[int, int],
    count: int,
    azimuth_deg: float | None = None,
    method: str = "greedy",
    seed: int = 0,
) -> Selection:
    """Choose `count` of a grid's elements, the centre included, under the paper's model."""
    model = paper_model(size)
    elements = model.elements_at(choose(model, count, azimuth_deg, method, seed))
    return Selection(elements, paper_crlb_rad2(elements, azimuth_deg), azimuth_deg, method)
