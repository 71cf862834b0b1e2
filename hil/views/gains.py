"""Complex gains as phase and gain maps over the array."""

import cmath
import math
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from drivers.array.geometry import Direction, Element, Grid
from hil.views.canvas import draw_map, panels
from hil.views.response import draw_errors


def gains_figure(
    grid: Grid,
    layers: Mapping[str, Mapping[Element, complex]],
    held_out: Sequence[tuple[Direction, float]] = (),
) -> Figure:
    """A row for each titled layer, and one for any errors on directions left out."""
    rows = len(layers) + bool(held_out)
    figure, axes = panels(rows, 2, 10.0, 4.2 * rows)
    if held_out:
        axes.pop().remove()
        draw_errors(figure, axes.pop(), held_out)
    for left, right, (title, gains) in zip(axes[::2], axes[1::2], layers.items(), strict=True):
        phases = {element: math.degrees(cmath.phase(gain)) for element, gain in gains.items()}
        levels = {element: 20.0 * math.log10(abs(gain)) for element, gain in gains.items()}
        for panel, values, label in ((left, phases, "phase (°)"), (right, levels, "gain (dB)")):
            reach = max(1.0, *map(abs, values.values()))
            wraps = values is phases and reach > 90.0
            reach = 180.0 if wraps else reach
            image = draw_map(
                panel, grid, values, vmin=-reach, vmax=reach, cmap="twilight" if wraps else "RdBu_r"
            )
            figure.colorbar(image, ax=panel, label=label)
            panel.set_title(title)
    return figure
