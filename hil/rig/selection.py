"""Selection under a rig file's own geometry and wiring."""

import math
from collections.abc import Sequence
from pathlib import Path

from drivers.array.wiring import elements_of, fixed_cables
from drivers.dwell import equal_dwells
from drivers.support.errors import InputError
from hil.rig.rig import NOMINAL_CARRIER_HZ, Rig
from hil.selection.bound import crlb_rad2, weighting_for
from hil.selection.methods import Selection, choose
from hil.selection.model import SelectionModel
from hil.selection.planner import User, planner_for


def select_for_rig(
    rig: Rig,
    count: int | None = None,
    azimuth_deg: float | Sequence[float] | None = None,
    method: str | None = None,
    seed: int = 0,
) -> Selection:
    """The count and method default to the main stage's, whose samples the dwells share equally.

    A rig with no wiring has a receiver per element. Paths calibrated as dead are left out.
    Several azimuths are users that share one set, and its bound is the sum or the worst of theirs.
    """
    if rig.grid.linear:
        raise InputError(
            f"{rig.path}: a line is always sampled whole, so there is nothing to select"
        )
    main, radio = rig.settings.acquisition.main, rig.settings.radio
    wiring = rig.wiring or fixed_cables(rig.grid, rig.grid.elements)
    exists = not isinstance(rig.calibration, Path) or rig.calibration.exists()
    if exists and (table := rig.table()):
        wiring = wiring.without(table.dead)
    wiring.require_direction_finding(str(rig.path))
    model = SelectionModel(rig.grid, wiring)
    method = method or main.method
    count = min(main.count, len(model.elements)) if count is None else count
    carrier_hz = radio.carrier_hz if radio else NOMINAL_CARRIER_HZ
    if isinstance(azimuth_deg, Sequence):
        model.require_count(count)
        if not all(map(math.isfinite, azimuth_deg)):
            raise InputError(f"each azimuth must be a number of degrees, not {azimuth_deg}")
        settings = rig.with_settings(
            acquisition={"main": {"count": count, "method": method}}
        ).settings
        planner = planner_for(rig.grid, wiring, carrier_hz, settings.acquisition)
        design = planner.design_for_all([User(own) for own in azimuth_deg])
        bounds = [
            crlb_rad2(rig.grid, design.plan(main.samples), carrier_hz, own) for own in azimuth_deg
        ]
        elements = elements_of(path for group in design.groups for path in group)
        return Selection(elements, (sum if main.sharing == "sum" else max)(bounds), None, method)
    if method == "robust":
        planner = planner_for(rig.grid, wiring, carrier_hz, rig.settings.acquisition)
        chosen = choose(model, count, None, method, seed, planner.seen, planner.step_rad)
    else:
        chosen = choose(model, count, azimuth_deg, method, seed)
    plan = equal_dwells(model.packed(chosen, weighting_for(azimuth_deg, rig.grid)), main.samples)
    bound = crlb_rad2(rig.grid, plan, carrier_hz, azimuth_deg)
    return Selection(model.elements_at(chosen), bound, azimuth_deg, method)
