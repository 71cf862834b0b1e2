"""A measured response: each element's gain and phase over direction, and the errors left."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from calibration.table import Point
from drivers.array.antennas import Patterns
from drivers.array.free_array import nearest_neighbours_m
from drivers.array.geometry import Direction, Grid, name_elements
from drivers.support.numpy_types import Floats
from hil.views.canvas import panels

_DISC_POINTS = 41
_DISC_SHARE = 0.46  # of the spacing, as a radius
_ONE_ANGLE = 0.02  # directions whose cosines stay this near a circle or a line lie along it
_LABELS = ("gain (dB)", "phase (°)")
_MOST_NAMED = 12


def response_figure(grid: Grid, point: Point) -> Figure:
    figure, (*pair, errors) = panels(1, 3, 16.0, 5.0)
    if isinstance(patterns := point.antennas, Patterns):
        sines, (_, (length, width), axes) = (
            np.hypot(*patterns.cosines.T),
            np.linalg.svd(patterns.cosines, False),
        )
        if np.ptp(sines) < _ONE_ANGLE:
            angles = np.linspace(0.0, 360.0, 361)
            turns = np.radians(angles)
            cosines = sines.mean() * np.column_stack([np.cos(turns), np.sin(turns)])
            _draw_curves(pair, patterns, angles, cosines, "azimuth (°)")
        elif width < _ONE_ANGLE * length:
            along = axes[0] * (np.sign(axes[0, 1].round(6)) or np.sign(axes[0, 0]))
            reach = patterns.cosines @ along
            sines = np.linspace(reach.min(), reach.max(), 181)
            angles = np.degrees(np.arcsin(sines))
            _draw_curves(pair, patterns, angles, np.outer(sines, along), "from broadside (°)")
        else:
            _draw_discs(figure, pair, grid, patterns)
    draw_errors(figure, errors, point.held_out)
    figure.suptitle(f"{point.carrier_hz / 1e6:.6g} MHz, against the elements' mean")
    return figure


def _gains_and_phases(patterns: Patterns, cosines: Floats) -> tuple[Floats, Floats]:
    values = patterns.at(cosines)
    return 20.0 * np.log10(np.abs(values) + 1e-9), np.degrees(np.angle(values))


def _draw_curves(
    pair: list[Any], patterns: Patterns, angles: Floats, cosines: Floats, name: str
) -> None:
    for axes, values, label in zip(
        pair, _gains_and_phases(patterns, cosines), _LABELS, strict=True
    ):
        axes.plot(angles, values, label=[name_elements([own]) for own in patterns.elements])
        axes.set(xlabel=name, ylabel=label)
    if len(patterns.elements) <= _MOST_NAMED:
        pair[0].legend(title="element", ncols=4, fontsize="small", frameon=False)


def _draw_discs(figure: Figure, pair: list[Any], grid: Grid, patterns: Patterns) -> None:
    """At each element, the sky as far out as it was measured, with boresight in the middle."""
    reach = np.hypot(*patterns.cosines.T).max()
    axis = np.linspace(-reach, reach, _DISC_POINTS)
    cosines = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    places_mm = 1e3 * grid.positions_m(patterns.elements)
    radius_mm = _DISC_SHARE * nearest_neighbours_m(places_mm).min()
    for axes, values, label in zip(
        pair, _gains_and_phases(patterns, cosines), _LABELS, strict=True
    ):
        values[np.hypot(*cosines.T) > reach] = np.nan
        most = np.nanpercentile(np.abs(values), 99)
        for (x, y), own in zip(places_mm, values.T, strict=True):
            extent = (x - radius_mm, x + radius_mm, y - radius_mm, y + radius_mm)
            disc = own.reshape(_DISC_POINTS, -1)
            image = axes.imshow(
                disc, "RdBu_r", origin="lower", extent=extent, vmin=-most, vmax=most
            )
        low, high = places_mm.min(axis=0) - radius_mm, places_mm.max(axis=0) + radius_mm
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x (mm)", ylabel="y (mm)")
        axes.set_title(f"each disc: boresight out to {np.degrees(np.arcsin(min(1.0, reach))):.0f}°")
        figure.colorbar(image, ax=axes, label=label, shrink=0.8)


def draw_errors(figure: Figure, axes: Any, held_out: Sequence[tuple[Direction, float]]) -> None:
    azimuths, polars, errors = (
        np.array([(own.azimuth_deg % 360.0, own.polar_deg, error) for own, error in held_out])
        .reshape(-1, 3)
        .T
    )
    axes.set(title="error on directions left out", xlabel="azimuth (°)", xlim=(-5, 365))
    if len(set(polars)) <= 1:
        axes.plot(azimuths, errors, "o")
        axes.set(ylabel="error (°)", ylim=(0, None))
    else:
        figure.colorbar(
            axes.scatter(azimuths, polars, c=errors, vmin=0), ax=axes, label="error (°)"
        )
        axes.set(ylabel="polar angle (°)")
