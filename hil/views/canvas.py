"""What all the pictures share."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from drivers.array.free_array import FreeArray
from drivers.array.geometry import Element, Grid
from drivers.support.errors import InputError
from drivers.support.files import write_atomically
from drivers.support.numpy_types import Floats

# Distinct with any kind of colour blindness (Okabe and Ito).
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_FORMATS = ("png", "pdf", "svg")
_MOST_LABELS = 64


def panels(rows: int, columns: int, width_in: float, height_in: float) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(width_in, height_in), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def drawn_at(grid: Grid, elements: Sequence[Element]) -> Floats:
    """A row of x and a row of y: a grid's own steps, and else millimetres."""
    scale = 1e3 if isinstance(grid, FreeArray) else 1.0 / np.array(grid.pitch_m)
    return np.asarray((grid.positions_m(elements) * scale).T)


def array_axes(axes: Any, grid: Grid) -> None:
    if isinstance(grid, FreeArray):
        axes.set(xlabel="x (mm)", ylabel="y (mm)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.15)
        for (number,), place in zip(
            grid.all_elements, drawn_at(grid, grid.all_elements).T, strict=True
        ):
            if len(grid.sites) <= _MOST_LABELS:
                axes.annotate(str(number), place, (10, 10), textcoords="offset points", size=8)
        return
    step = 1 + max(grid.size) // 12
    axes.set(
        xticks=[x for x in grid.xs if x % step == 0],
        yticks=[y for y in grid.ys if y % step == 0],
        xlim=(grid.xs[0] - 0.6, grid.xs[-1] + 0.6),
        ylim=(grid.ys[0] - 0.6, grid.ys[-1] + 0.6),
        xlabel="x",
        ylabel="y",
        aspect="equal",
    )


def draw_map(axes: Any, grid: Grid, values: dict[Element, float], **style: Any) -> Any:
    """One cell per element; those without a value stay blank."""
    array_axes(axes, grid)
    if isinstance(grid, FreeArray):
        style["edgecolor"] = "0.5"
        return axes.scatter(*drawn_at(grid, list(values)), c=list(values.values()), s=260, **style)
    cells = [[values.get((x, y), float("nan")) for x in grid.xs] for y in grid.ys]
    return axes.pcolormesh(list(grid.xs), list(grid.ys), cells, shading="nearest", **style)


def image_bytes(figure: Figure, form: str) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format=form, dpi=130)
    return stream.getvalue()


def save(figure: Figure, path: Path) -> None:
    form = path.suffix[1:].lower()
    if form not in _FORMATS:
        raise InputError(f"{path}: a picture's name must end in .png, .pdf or .svg")
    write_atomically(path, image_bytes(figure, form))
