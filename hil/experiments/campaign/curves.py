"""Error against each numeric axis of a sweep, beside the bound."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from hil.experiments.campaign.summary import Summary, angle_name, label_of, varying
from hil.views.canvas import COLOURS, panels

_MOST_TICKS = 12
_MOST_PANELS = 12
_LOGARITHMIC_RATIO = 15.0
_TITLES = {
    "count": "elements in the main set",
    "samples": "samples in both stages",
    "mock.snr_db": "SNR per sample (dB)",
}


def numeric_axes(summaries: Sequence[Summary]) -> list[str]:
    return [
        name
        for name in varying(summaries)
        if all(type(summary.point[name]) in (int, float) for summary in summaries)
    ]


def error_curves(summaries: Sequence[Summary], axis: str, shares_noise: bool) -> Figure:
    """A line for each method, and a panel for each value of the other axes."""
    others = [name for name in varying(summaries) if name != axis]
    by_line = ["method"] if "method" in others else others[:1]
    if len({label_of(summary, others) for summary in summaries}) <= len(COLOURS):
        by_line = others
    by_panel = [name for name in others if name not in by_line]
    groups: dict[str, dict[str, list[Summary]]] = {}
    for summary in sorted(summaries, key=lambda own: own.point[axis]):
        lines = groups.setdefault(label_of(summary, by_panel), {})
        lines.setdefault(label_of(summary, by_line) or summary.variant.method, []).append(summary)
    names = list(dict.fromkeys(name for lines in groups.values() for name in lines))
    colours = {name: COLOURS[number % len(COLOURS)] for number, name in enumerate(names)}
    shown = min(len(groups), _MOST_PANELS)
    columns = min(shown, 3)
    figure, every = panels(rows := math.ceil(shown / columns), columns, 10.0, 1.6 + 3.4 * rows)
    for axes, (title, lines) in zip(every, groups.items(), strict=False):
        for name, own in lines.items():
            _curve(axes, [summary.point[axis] for summary in own], own, colours[name])
        _dress(axes, sorted({own.point[axis] for line in lines.values() for own in line}))
        axes.set(title=title, xlabel=_TITLES.get(axis, axis), ylabel="RMSE (°)")
    for axes in every[shown:]:
        axes.remove()
    notes = [f"The first {shown} of {len(groups)} panels; the table has all."] * (
        shown < len(groups)
    )
    notes += ["A curve's points share their noise, so they are correlated."] * shares_noise
    if notes:
        figure.supxlabel(" ".join(notes), size=10)
    keys = [Line2D([], [], color=colour, marker="o") for colour in colours.values()]
    styles = {angle_name(summaries): "-", "its √CRLB": "--", "great-circle": ":"}
    keys += [Line2D([], [], color="0.3", ls=style) for style in styles.values()]
    figure.legend(keys, [*names, *styles], loc="outside upper center", ncols=4, frameon=False)
    return figure


def _curve(axes: Any, places: list[float], summaries: Sequence[Summary], colour: str) -> None:
    errors_deg = np.array([summary.rmse_deg for summary in summaries])
    reach = np.abs(np.array([summary.rmse_interval_deg for summary in summaries]).T - errors_deg)
    axes.errorbar(places, errors_deg, reach, color=colour, marker="o", ms=4, capsize=3)
    axes.plot(
        places, [summary.bound_deg for summary in summaries], "--", marker="_", color=colour, lw=1
    )
    axes.plot(places, [own.great_circle_rmse_deg for own in summaries], ":s", ms=3, color=colour)


def _dress(axes: Any, places: list[float]) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    steps = (1,) if high > 1000 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 4, 5, 7)
    axes.yaxis.set_major_locator(LogLocator(subs=steps))
    axes.yaxis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
    if places[0] > 0 and places[-1] > _LOGARITHMIC_RATIO * places[0]:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    ticks = places[:: math.ceil(len(places) / _MOST_TICKS)]
    axes.set_xticks(ticks, [f"{place:g}" for place in ticks])
    axes.grid(alpha=0.3)
