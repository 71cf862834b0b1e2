"""One acquisition: the array with both sets, beside each stage's spatial spectrum."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from drivers.array.geometry import Direction, Element, Grid
from drivers.dwell import PRELIMINARY
from drivers.pilot.detection import Detection
from hil.bench.estimators import detection_of, estimator_of
from hil.control.acquisition import Acquisition
from hil.estimation.bearing import Bearing
from hil.estimation.estimator import Estimator
from hil.rig.rig import Rig
from hil.views.canvas import COLOURS, array_axes, drawn_at, panels

_COSINES = np.linspace(-1.0, 1.0, 301)


def draw_sets(
    axes: Any, grid: Grid, rings: tuple[str, Sequence[Element]], dots: tuple[str, Sequence[Element]]
) -> None:
    array_axes(axes, grid)
    axes.scatter(*drawn_at(grid, grid.elements), s=14, color="0.75")
    axes.scatter(*drawn_at(grid, dots[1]), s=110, color=COLOURS[0], label=dots[0])
    axes.scatter(
        *drawn_at(grid, rings[1]),
        s=330,
        facecolor="none",
        edgecolor=COLOURS[1],
        lw=2,
        label=rings[0],
    )


def acquisition_figure(rig: Rig, acquisition: Acquisition) -> Figure:
    count = 2 + (acquisition.preliminary is not None)
    figure, (array, *early, late) = panels(1, count, 4.3 * count, 4.9)
    first, final = acquisition.preliminary_elements, acquisition.main_elements
    draw_sets(
        array,
        rig.grid,
        (f"preliminary set ({len(first)})", first),
        (f"main set ({len(final)})", final),
    )
    azimuth = math.radians(acquisition.bearing.azimuth_deg)
    tip = (
        0.42
        * np.ptp(drawn_at(rig.grid, rig.grid.elements), axis=1).min()
        * np.array([math.cos(azimuth), math.sin(azimuth)])
    )
    array.annotate("", tuple(tip), (0, 0), arrowprops={"arrowstyle": "-|>", "lw": 1.6})
    array.set_title("Elements used\narrow: towards the source")
    estimator = estimator_of(rig, acquisition)
    if acquisition.preliminary is not None:
        stage_one = [dwell for dwell in acquisition.dwells if dwell.stage == PRELIMINARY]
        _draw_sky(
            early[0],
            estimator,
            detection_of(rig, acquisition, stage_one),
            acquisition.preliminary,
            acquisition.source,
            "Preliminary stage",
        )
    image = _draw_sky(
        late,
        estimator,
        detection_of(rig, acquisition, acquisition.dwells),
        acquisition.bearing,
        acquisition.source,
        "Both stages" if early else "All dwells",
    )
    figure.colorbar(image, ax=late, shrink=0.8, label="agreement of the phases")
    entries = [
        a + b
        for a, b in zip(
            array.get_legend_handles_labels(), late.get_legend_handles_labels(), strict=True
        )
    ]
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False, markerscale=0.7)
    return figure


def _draw_sky(
    axes: Any,
    estimator: Estimator,
    detection: Detection,
    bearing: Bearing,
    truth: Direction | None,
    title: str,
) -> Any:
    spectrum = estimator.spectrum(detection.pilot_readings(), _COSINES)
    spectrum[np.hypot(_COSINES[:, None], _COSINES) > 1.0] = np.nan
    image = axes.imshow(
        spectrum.T, origin="lower", extent=(-1, 1, -1, 1), vmin=0, vmax=1, cmap="cividis"
    )
    if truth is not None:
        axes.plot(
            *truth.unit_vector[:2],
            "s",
            ms=17,
            mfc="none",
            mec="#E8112D",
            mew=1.8,
            label="true direction",
        )
    axes.plot(
        *bearing.direction.unit_vector[:2], "+", ms=10, color="black", mew=1.6, label="estimate"
    )
    angles = (
        f"azimuth {bearing.azimuth_deg:.2f}° ± {bearing.sigma_deg:.2f}°, polar "
        f"{bearing.polar_deg:.1f}°"
    )
    if bearing.line_angle_deg is not None:
        angles = f"line angle {bearing.line_angle_deg:.2f}°, with the line along x"
    doubts = f"\ndoubtful: {', '.join(bearing.flags)}" if bearing.flags else ""
    axes.set(
        title=f"{title}\n{angles}{doubts}",
        xlabel="sin(polar) cos(azimuth)",
        ylabel="sin(polar) sin(azimuth)",
        xticks=[-1, 0, 1],
        yticks=[-1, 0, 1],
    )
    return image
