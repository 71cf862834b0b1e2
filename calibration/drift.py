"""How far two tables are apart."""

import numpy as np

from calibration.table import Point
from drivers.array.wiring import SignalPath
from drivers.support.errors import InputError


def drift(old: Point, new: Point) -> dict[SignalPath, complex]:
    """New over old for each working path, less the common factor, which moves no bearing."""
    paths = sorted((set(old.gains) & set(new.gains)) - old.dead - new.dead)
    if not paths:
        raise InputError("the two tables have no working path in common")
    ratios = np.array([new.gains[path].gain / old.gains[path].gain for path in paths])
    ratios *= np.exp(-1j * np.angle((ratios / np.abs(ratios)).sum()))
    ratios *= np.exp(-1j * np.median(np.angle(ratios))) / np.median(np.abs(ratios))
    return dict(zip(paths, ratios.tolist(), strict=True))
