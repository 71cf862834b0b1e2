"""The figures of a campaign's report."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from drivers.array.geometry import Grid
from drivers.support.numpy_types import Floats
from hil.experiments.campaign.results import TIMES, Row
from hil.experiments.campaign.summary import (
    WRONG_DEG,
    Summary,
    angle_error_deg,
    angle_name,
    label_of,
    rms,
    varying,
)
from hil.views.canvas import COLOURS, draw_map, drawn_at, panels

_WIDTH_IN = 10.0
_SAME_ANGLE_DEG = 2.0  # a positioner stops within about this


def _label(summary: Summary, among: Sequence[Summary]) -> str:
    """Only what tells it from the others."""
    return label_of(summary, varying(among)) or summary.variant.method


def _rows(summaries: Sequence[Summary]) -> tuple[Figure, Any]:
    figure, (axes,) = panels(1, 1, _WIDTH_IN, min(40.0, 1.4 + 0.3 * len(summaries)))
    axes.set_yticks(range(len(summaries)), [_label(summary, summaries) for summary in summaries])
    axes.set_ylim(len(summaries) - 0.5, -0.5)
    return figure, axes


def _by_method(summaries: Sequence[Summary]) -> tuple[Figure, Iterator[tuple[Any, list[Summary]]]]:
    methods = list(dict.fromkeys(summary.variant.method for summary in summaries))
    columns = min(len(methods), 3 if len(methods) in (5, 6) else 4)
    rows = math.ceil(len(methods) / columns)
    figure, axes = panels(rows, columns, min(_WIDTH_IN, 4.2 * columns), 3.1 * rows)
    for panel in axes[len(methods) :]:
        panel.remove()
    for panel, method in zip(axes, methods, strict=False):
        panel.set_title(method)
    groups = ([s for s in summaries if s.variant.method == method] for method in methods)
    return figure, zip(axes, groups, strict=False)


def error_against_bound(summaries: Sequence[Summary]) -> Figure:
    figure, axes = _rows(summaries)
    places = range(len(summaries))
    axes.plot(
        [s.bound_deg for s in summaries], places, "|", ms=16, mew=2, color="black", label="√CRLB"
    )
    axes.plot(
        [s.rmse_of_rest_deg for s in summaries],
        places,
        "o",
        color=COLOURS[0],
        label=f"RMSE of those within {WRONG_DEG:g}°",
    )
    axes.plot(
        [s.rmse_deg for s in summaries],
        places,
        "D",
        ms=9,
        mfc="none",
        color=COLOURS[1],
        label="RMSE of all",
    )
    great_circle = [s.great_circle_rmse_deg for s in summaries]
    axes.plot(great_circle, places, "s", ms=4, color=COLOURS[2], label="great-circle RMSE of all")
    axes.set(xscale="log", xlabel=f"error in {angle_name(summaries)}, or great-circle (°)")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return figure


def error_distributions(summaries: Sequence[Summary]) -> Figure:
    figure, methods = _by_method(summaries)
    floor_deg = 1e-4
    rows = [row for summary in summaries for row in summary.judged]
    every = [
        max(floor_deg, own) for row in rows for own in (abs(angle_error_deg(row)), row["error_deg"])
    ]
    for axes, own in methods:
        for summary in own[:: math.ceil(len(own) / len(COLOURS))]:
            if errors := [max(floor_deg, abs(angle_error_deg(row))) for row in summary.judged]:
                colour = axes.ecdf(errors, label=_label(summary, own)).get_color()
                axes.ecdf(
                    [max(floor_deg, r["error_deg"]) for r in summary.judged], ls=":", color=colour
                )
        axes.set(
            xscale="log",
            xlim=(np.quantile(every, 0.02), 2 * max(every)),
            xlabel=f"{angle_name(summaries)} error; dotted, great-circle (°)",
            ylabel="share of trials",
        )
        axes.grid(alpha=0.3)
        if len(own) > 1 and axes.lines:
            axes.legend(fontsize=7, loc="lower right")
    return figure


def estimate_against_truth(summaries: Sequence[Summary]) -> Figure:
    figure, methods = _by_method(summaries)
    angle = angle_name(summaries)
    ticks = range(0, 361, 90) if angle == "azimuth" else range(-90, 91, 45)
    for axes, own in methods:
        axes.plot(ticks, ticks, color="0.8", lw=1, zorder=0)
        for flagged, marker, label in ((False, ".", "no flag"), (True, "x", "flagged")):
            rows = [
                row for summary in own for row in summary.judged if bool(row["flags"]) == flagged
            ]
            truths, estimates = (
                [_angle_deg(row, prefix) for row in rows] for prefix in ("source_", "")
            )
            axes.plot(truths, estimates, marker, ms=4, label=label, rasterized=len(rows) > 5000)
        axes.set(
            xticks=ticks,
            yticks=ticks,
            xlabel=f"true {angle} (°)",
            ylabel="estimate (°)",
            aspect="equal",
        )
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    return figure


def _angle_deg(row: Row, prefix: str) -> float:
    line_deg = row[f"{prefix}line_angle_deg"]
    return float(row[f"{prefix}azimuth_deg"] % 360.0 if line_deg is None else line_deg)


def error_against_direction(summaries: Sequence[Summary]) -> Figure:
    """Each direction's RMS errors and bound, for each method: a map if both angles vary."""
    places: dict[str, dict[tuple[float, float], list[Row]]] = {}
    for summary in summaries:
        for row in summary.judged:
            polar_deg = 0.0 if summary.is_line else round(row["source_polar_deg"], 1)
            place = (round(_angle_deg(row, "source_"), 1), polar_deg)
            places.setdefault(summary.variant.method, {}).setdefault(place, []).append(row)
    angle, every = angle_name(summaries), [place for own in places.values() for place in own]
    tables = {
        method: np.array([(*place, *_rms_errors_deg(own[place])) for place in sorted(own)]).T
        for method, own in places.items()
    }
    names = (f"{angle} error", f"{angle} √CRLB", "great-circle error")
    azimuths, polars = np.ptp(every, axis=0) > _SAME_ANGLE_DEG
    if azimuths and polars:
        return _sky_maps(tables, names)
    columns = min(len(tables), 2)
    figure, every_axes = panels(
        rows := math.ceil(len(tables) / columns), columns, _WIDTH_IN, 0.6 + 3.0 * rows
    )
    for axes, (method, table) in zip(every_axes, tables.items(), strict=False):
        for values, name, style in zip(table[2:], names, ("o", "k--", "+"), strict=True):
            axes.plot(table[int(polars)], values, style, ms=5, lw=1, label=name)
        axes.set(
            title=method, xlabel=f"true {'polar angle' if polars else angle} (°)", ylabel="RMS (°)"
        )
        axes.set_ylim(bottom=0.0)
        axes.grid(alpha=0.3)
    for axes in every_axes[len(tables) :]:
        axes.remove()
    figure.legend(
        *every_axes[0].get_legend_handles_labels(),
        loc="outside upper right",
        ncols=3,
        frameon=False,
    )
    return figure


def _rms_errors_deg(rows: Sequence[Row]) -> list[float]:
    columns = ((angle_error_deg(row), row["bound_deg"], row["error_deg"]) for row in rows)
    return [rms(column) for column in zip(*columns, strict=True)]


def _sky_maps(tables: dict[str, Floats], names: Sequence[str]) -> Figure:
    """Boresight is the centre, and the rings are of polar angle."""
    figure = Figure(figsize=(_WIDTH_IN, 3.1 * len(tables)), layout="constrained")
    every = np.concatenate([table[2:].ravel() for table in tables.values()])
    scale = LogNorm(*np.quantile(every.clip(1e-4), [0.02, 0.98]) * [0.99, 1.01])
    grid = figure.subplots(
        len(tables), len(names), squeeze=False, subplot_kw={"projection": "polar"}
    )
    for row, (method, table) in zip(grid, tables.items(), strict=True):
        for axes, values, name in zip(row, table[2:], names, strict=True):
            dots = axes.scatter(
                np.radians(table[0]), table[1], c=values.clip(1e-4), norm=scale, s=36
            )
            axes.set(
                title=f"{method}: {name}",
                ylim=(0, 90),
                yticks=[30, 60],
                xticks=np.radians([0, 90, 180, 270]),
            )
    figure.colorbar(dots, ax=figure.axes, shrink=0.7, label="RMS (°)")
    return figure


def sets_used(summaries: Sequence[Summary], grid: Grid) -> Figure:
    figure, methods = _by_method(summaries)
    for axes, own in methods:
        rows = [row for summary in own for row in summary.measured]
        uses = Counter(tuple(element) for row in rows for element in row["main_elements"])
        shares = {element: 100.0 * uses[element] / max(1, len(rows)) for element in grid.elements}
        image = draw_map(axes, grid, shares, vmin=0, vmax=100, cmap="Blues", edgecolor="white")
        if first := {tuple(element) for row in rows for element in row["preliminary_elements"]}:
            axes.scatter(
                *drawn_at(grid, sorted(first)), s=60, facecolor="none", edgecolor=COLOURS[1], lw=1.8
            )
    figure.colorbar(image, ax=figure.axes, shrink=0.7, label="in the main set (% of trials)")
    return figure


def timing(summaries: Sequence[Summary]) -> Figure:
    figure, axes = _rows(summaries)
    left = np.zeros(len(summaries))
    for name in TIMES:
        means = [fmean([row[name] for row in summary.measured] or [0.0]) for summary in summaries]
        axes.barh(range(len(summaries)), means, left=left, label=name.removesuffix("_ms"))
        left += means
    axes.set_xlabel("mean time per acquisition (ms)")
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return figure
