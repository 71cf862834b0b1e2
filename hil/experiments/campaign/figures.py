"""The figures of a campaign's report."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from drivers.array.geometry import Grid
from hil.experiments.campaign.results import TIMES
from hil.experiments.campaign.summary import WRONG_DEG, Summary, label_of, varying
from hil.views.canvas import COLOURS, draw_map, drawn_at, panels

_WIDTH_IN = 10.0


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
    axes.set(xscale="log", xlabel="azimuth error (°)")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def error_distributions(summaries: Sequence[Summary]) -> Figure:
    figure, methods = _by_method(summaries)
    floor_deg = 1e-4
    every = [max(floor_deg, abs(row["azimuth_error_deg"])) for s in summaries for row in s.judged]
    for axes, own in methods:
        for summary in own[:: math.ceil(len(own) / len(COLOURS))]:
            if errors := [max(floor_deg, abs(row["azimuth_error_deg"])) for row in summary.judged]:
                axes.ecdf(errors, label=_label(summary, own))
        axes.set(
            xscale="log",
            xlim=(np.quantile(every, 0.02), 2 * max(every)),
            xlabel="|azimuth error| (°)",
            ylabel="share of trials",
        )
        axes.grid(alpha=0.3)
        if len(own) > 1 and axes.lines:
            axes.legend(fontsize=7, loc="lower right")
    return figure


def estimate_against_truth(summaries: Sequence[Summary]) -> Figure:
    figure, methods = _by_method(summaries)
    ticks = range(0, 361, 90)
    for axes, own in methods:
        axes.plot([0, 360], [0, 360], color="0.8", lw=1, zorder=0)
        for flagged, marker, label in ((False, ".", "no flag"), (True, "x", "flagged")):
            rows = [
                row for summary in own for row in summary.judged if bool(row["flags"]) == flagged
            ]
            truths, estimates = (
                [row[name] % 360 for row in rows] for name in ("source_azimuth_deg", "azimuth_deg")
            )
            axes.plot(truths, estimates, marker, ms=4, label=label, rasterized=len(rows) > 5000)
        axes.set(
            xticks=ticks,
            yticks=ticks,
            xlabel="true azimuth (°)",
            ylabel="estimate (°)",
            aspect="equal",
        )
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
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
