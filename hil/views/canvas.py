"""What all the pictures share."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from drivers.array.geometry import Grid
from drivers.support.errors import InputError
from drivers.support.files import write_atomically

# Distinct with any kind of colour blindness (Okabe and Ito).
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_FORMATS = ("png", "pdf", "svg")


def panels(rows: int, columns: int, width_in: float, height_in: float) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(width_in, height_in), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def array_axes(axes: Any, grid: Grid) -> None:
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


def draw_map(axes: Any, grid: Grid, values: dict[tuple[int, int], float], **style: Any) -> Any:
    """One cell per element; those without a value stay blank."""
    cells = [[values.get((x, y), float("nan")) for x in grid.xs] for y in grid.ys]
    array_axes(axes, grid)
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
