"""A site from above: its stations, their last rays, the 95% ellipse and the trail."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from drivers.support.numpy_types import Floats
from hil.site.position import Position
from hil.site.rays import Ray
from hil.site.site import Site
from hil.views.canvas import COLOURS, panels

_SIGMAS_IN_A_PLANE = math.sqrt(-2.0 * math.log(0.05))
_OVERSHOOT = 1.15


def plan_figure(site: Site, positions: Sequence[Position]) -> Figure:
    figure, (axes,) = panels(1, 1, 7.5, 5.6)
    origins = np.array([station.position_m for station in site.stations])
    axes.plot(*origins.T[:2], "ks", label="station", zorder=3)
    for station in site.stations:
        axes.annotate(
            _plain(station.name), station.position_m[:2], (7, 7), textcoords="offset points"
        )
    for number, pilot in enumerate(dict.fromkeys(own.pilot for own in positions)):
        colour, track = COLOURS[number % len(COLOURS)], [p for p in positions if p.pilot == pilot]
        placed = [own for own in track if own.position_m]
        trail = np.reshape([own.position_m or () for own in placed], (-1, 3))
        axes.plot(*trail.T[:2], ".-", color=colour, lw=0.6, label=_plain(pilot or "position"))
        last = (placed or track)[-1]
        _draw_rays(axes, site, last, float(np.ptp(origins, axis=0).max()) or 1.0)
        if last.covariance_m2 is not None:
            outline = trail[-1, :2, None] + _ellipse(last.covariance_m2[:2, :2])
            axes.fill(*outline, color=colour, alpha=0.2, label="95% ellipse of the last")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(alpha=0.3)
    keys = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(keys.values(), keys, loc="outside upper center", ncols=5, frameon=False)
    return figure


def _draw_rays(axes: Any, site: Site, position: Position, size_m: float) -> None:
    for station, result in zip(site.stations, position.stations, strict=True):
        if result.bearing is not None:
            start = station.position_m
            length_m = math.dist(position.position_m, start) if position.position_m else size_m
            end = start + _OVERSHOOT * length_m * Ray(station, result.bearing).vector
            is_used = result.status == "used"
            style = {"color": "0.5" if is_used else "red", "ls": "-" if is_used else "--", "lw": 1}
            axes.plot(
                *np.transpose([start, end])[:2], label="ray" if is_used else "disagrees", **style
            )


def _ellipse(covariance_m2: Floats) -> Floats:
    turns = np.linspace(0.0, math.tau, 73)
    variances, directions = np.linalg.eigh(covariance_m2)
    circle = _SIGMAS_IN_A_PLANE * np.array([np.cos(turns), np.sin(turns)])
    return np.asarray(directions * np.sqrt(variances.clip(0.0)) @ circle)


def _plain(name: str) -> str:
    return name.replace("$", r"\$")  # two would start a formula
