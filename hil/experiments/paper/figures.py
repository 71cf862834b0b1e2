"""Draw the figures, and collect the numbers that the paper quotes from them."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from drivers.support.errors import InputError
from drivers.support.files import make_folder, write_atomically
from hil.experiments.paper import curves, monte_carlo
from hil.selection.methods import select
from hil.selection.model import paper_model
from hil.selection.theorems import diagonal_boundary_deg, tiers
from hil.views.acquisition import draw_sets
from hil.views.canvas import COLOURS, draw_map, panels, save

Numbers = dict[str, Any]
_NAMES = {
    "greedy": "greedy",
    "random": "greedy, random start",
    "expected": "Theorem 1",
    "optimal": "exact optimum",
}
_COLOURS = dict(zip(_NAMES, COLOURS, strict=False))
_FIRST_NUMERICAL_FIGURE = 3
_BOUND_AXES = {"xlabel": "azimuth (°)", "ylabel": "CRLB (rad²)", "xticks": range(0, 181, 45)}


def reproduce(
    folder: str | Path,
    *,
    trials: int = 400,
    workers: int | None = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Numbers:
    """Write each figure as PNG and PDF, and the numbers as numbers.json. `trials` is per point."""
    if not 1 <= trials <= 1_000_000:
        raise InputError(f"the number of trials must be from 1 to 1,000,000, not {trials}")
    folder = Path(folder)
    make_folder(folder)
    numbers: Numbers = {"trials": trials, "ml_counts": list(monte_carlo.COUNTS)}
    numbers["ml_variance_rad2"] = monte_carlo.ml_variances_rad2(trials, workers, progress)
    drawings = (
        three_elements,
        bound_against_azimuth,
        relative_gain,
        ml_variance,
        error_tolerance,
        efficiency,
        selected_sets,
    )
    for number, draw in enumerate(drawings, start=_FIRST_NUMERICAL_FIGURE):
        figure = draw(numbers)
        figure.supxlabel(f"The paper's Figure {number}, as hil computes it", size=10)
        for form in ("png", "pdf"):
            save(figure, folder / f"{draw.__name__}.{form}")
    write_atomically(folder / "numbers.json", json.dumps(numbers, indent=1) + "\n")
    return numbers


def _line(axes: Any, x: Any, y: Any, method: str, suffix: str = "", style: str = "-") -> None:
    axes.plot(x, y, style, color=_COLOURS[method], label=_NAMES[method] + suffix, ms=4, lw=1.3)


def _span(values: Any) -> list[float]:
    return [float(np.min(values)), float(np.max(values))]


def three_elements(numbers: Numbers) -> Figure:
    figure, (axes,) = panels(1, 1, 7.5, 4.4)
    fine, coarse = np.arange(0.0, 180.1, 0.25), np.arange(0.0, 180.1, 3.0)
    _line(axes, fine, curves.bound_curve_rad2(7, 3, "expected", fine), "expected")
    axes.plot(
        fine,
        curves.bound_curve_rad2(7, 3, "greedy", fine),
        color=_COLOURS["greedy"],
        label="Theorem 2",
    )
    _line(axes, coarse, curves.bound_curve_rad2(7, 3, "optimal", coarse), "optimal", style="o")
    numbers["theorem_2_boundaries_deg"] = [
        diagonal_boundary_deg(7),
        90.0 - diagonal_boundary_deg(7),
    ]
    for boundary_deg in numbers["theorem_2_boundaries_deg"]:
        axes.axvline(boundary_deg, color="0.5", ls=":", lw=1)
    axes.set(title="3 of 7x7", **_BOUND_AXES)
    axes.legend()
    return figure


def bound_against_azimuth(numbers: Numbers) -> Figure:
    figure, (left, right) = panels(1, 2, 12.0, 5.0)
    azimuths = np.arange(0.0, 180.1, 1.0)
    found = {method: curves.bound_curve_rad2(7, 13, method, azimuths) for method in _NAMES}
    full = select(7, 49).crlb_rad2
    for method in ("random", "expected", "greedy"):
        _line(left, azimuths, found[method], method)
    _line(
        left,
        azimuths,
        curves.bound_curve_rad2(7, 13, "greedy", azimuths, 2.5),
        "greedy",
        ", ±2.5° error",
        ":",
    )
    _line(left, azimuths[::5], found["optimal"][::5], "optimal", style="o")
    left.axhline(full, color="black", lw=1.3, label="all 49")
    for method in ("greedy", "optimal"):
        _line(right, azimuths, curves.bound_curve_rad2(5, 11, method, azimuths), method)
        _line(
            right,
            azimuths,
            curves.bound_curve_rad2(5, 11, method, azimuths, 2.0),
            method,
            ", ±2° error",
            ":",
        )
    for axes, title in ((left, "13 of 7x7"), (right, "11 of 5x5")):
        axes.set(title=title, **_BOUND_AXES)
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False, fontsize=9
        )
    nine = [curves.bound_curve_rad2(7, 9, method, azimuths) for method in ("greedy", "optimal")]
    numbers |= {
        "full_array_crlb_rad2": full,
        "share_13_greedy": _span(full / found["greedy"]),
        "share_13_optimal": _span(full / found["optimal"]),
        "share_13_theorem_1": _span(full / found["expected"]),
        "share_24_greedy": _span(full / curves.bounds_rad2(7, "greedy")[:, 24 - 3]),
        "greedy_over_optimum_13": float(np.max(found["greedy"] / found["optimal"])),
        "greedy_over_optimum_9": float(np.max(nine[0] / nine[1])),
    }
    return figure


def relative_gain(numbers: Numbers) -> Figure:
    figure, (axes,) = panels(1, 1, 7.5, 4.4)
    baseline = curves.random_start_bounds_rad2(7).mean(axis=0)
    for method, errors_deg, suffix, style in (
        ("greedy", [0], "", "-"),
        ("greedy", [-3, 3], ", ±3° error", ":"),
        ("expected", [0], "", "-"),
    ):
        bounds = np.mean(
            [curves.bounds_rad2(7, method, error_deg) for error_deg in errors_deg], axis=(0, 1)
        )
        gains = 100.0 * (1.0 - bounds / baseline)
        _line(axes, curves.counts(7), gains, method, suffix, style)
        numbers.setdefault(f"gain_over_random_start_13_{method}_percent", float(gains[13 - 3]))
    axes.axhline(0.0, color="0.7", lw=1)
    axes.set(
        title="7x7, against greedy from a random start",
        xlabel="elements",
        ylabel="mean CRLB lower by (%)",
    )
    axes.legend()
    return figure


def ml_variance(numbers: Numbers) -> Figure:
    figure, (left, right) = panels(1, 2, 12.0, 4.4)
    counts, azimuth = np.array(monte_carlo.COUNTS), round(monte_carlo.SOURCE.azimuth_deg)
    full = select(7, 49).crlb_rad2
    for method, variances in numbers["ml_variance_rad2"].items():
        shares = 100 * full / np.array(variances)
        for axes, x, y in ((left, counts, np.array(variances)), (right, 100 * counts / 49, shares)):
            _line(axes, x, y, method, style="o")
            # The standard error of a variance estimated from this many trials.
            spread = y * np.sqrt(2 / numbers["trials"])
            axes.errorbar(x, y, spread, fmt="none", color=_COLOURS[method], lw=0.8)
        if method != "random":
            bounds = curves.bounds_rad2(7, method)[azimuth]
            _line(left, curves.counts(7), bounds, method, ", bound")
            _line(
                right, 100 * np.array(curves.counts(7)) / 49, 100 * full / bounds, method, ", bound"
            )
    left.set(
        title=f"ML variance, {numbers['trials']} trials a point",
        yscale="log",
        xlabel="elements",
        ylabel="variance (rad²)",
    )
    right.set(
        title="Share of the full array's information",
        xlabel="elements used (%)",
        ylabel="share (%)",
    )
    left.legend()
    return figure


def error_tolerance(numbers: Numbers) -> Figure:
    figure, axes = panels(1, 2, 12.0, 4.4)
    for panel, size in zip(axes, (5, 7), strict=True):
        tolerance = curves.tolerance_deg(size)
        image = panel.pcolormesh(
            curves.AZIMUTHS_DEG, curves.counts(size), tolerance.T, vmin=0, rasterized=True
        )
        figure.colorbar(
            image, ax=panel, label="azimuth error at which greedy still beats Theorem 1 (°)"
        )
        panel.set(
            title=f"{size}x{size}",
            xlabel="azimuth (°)",
            ylabel="elements",
            xticks=range(0, 180, 45),
        )
    numbers["tolerance_13_deg"] = _span(tolerance[:, 13 - 3])
    return figure


def efficiency(numbers: Numbers) -> Figure:
    figure, (axes,) = panels(1, 1, 7.5, 4.4)
    for size, style in ((7, "-"), (5, "--")):
        for method in ("greedy", "expected"):
            per_element = 1.0 / (
                curves.bounds_rad2(size, method).mean(axis=0) * curves.counts(size)
            )
            _line(axes, curves.counts(size), per_element, method, f", {size}x{size}", style)
            numbers[f"most_efficient_count_{size}_{method}"] = 3 + int(per_element.argmax())
    axes.set(
        title="Information per element", xlabel="elements", ylabel="1 / (elements × mean CRLB)"
    )
    axes.legend()
    return figure


def selected_sets(_: Numbers) -> Figure:
    figure, (left, right) = panels(1, 2, 11.0, 5.6)
    model = paper_model(7)
    ranks = {
        model.elements[index]: rank
        for rank, tier in enumerate(tiers(model), start=1)
        for index in tier
    }
    draw_map(left, model.grid, dict(ranks), cmap="Blues_r", vmin=-6, edgecolor="white")
    for element, rank in ranks.items():
        left.annotate(str(rank), element, ha="center", va="center")
    left.set_title("Theorem 1's order")
    greedy = select(7, 20, 60.0).elements
    draw_sets(
        right,
        model.grid,
        ("Theorem 1", select(7, 20, method="expected").elements),
        ("greedy", greedy),
    )
    right.scatter(
        *np.transpose(greedy[:3]), s=60, marker="s", color="black", label="greedy's start set"
    )
    right.set_title("20 elements, azimuth 60°")
    figure.legend(loc="outside lower right", ncols=3, frameon=False, markerscale=0.7)
    return figure
