"""Statistics over the trials of each variant."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from statistics import fmean, median
from typing import Any

import numpy as np

from hil.experiments.campaign.plan import Variant
from hil.experiments.campaign.results import Row

WRONG_DEG = 5.0
_RESAMPLINGS = 400
_FORMS = {
    "method": "{}",
    "count": "{} elements",
    "estimator": "{}",
    "samples": "{} samples",
    "mock.snr_db": "{} dB",
    "pilot": "{}",
}


def rms(values: Sequence[float]) -> float:
    return math.sqrt(fmean(value * value for value in values)) if values else math.nan


def angle_error_deg(row: Row) -> float:
    """In azimuth, or in the one angle of a line."""
    if row["line_angle_deg"] is None:
        return float(row["azimuth_error_deg"])
    return float(row["line_angle_deg"] - row["source_line_angle_deg"])


@dataclass(frozen=True)
class Summary:
    """Errors are in azimuth or line angle unless named great-circle, and NaN with no truth."""

    variant: Variant
    rows: Sequence[Row]
    pilot: str | None = None

    @cached_property
    def point(self) -> dict[str, Any]:
        """Its value on each axis of the sweep."""
        own = asdict(self.variant)
        swept = json.loads(own.pop("swept") or "{}")
        return {**own, **swept, "pilot": self.pilot}

    @property
    def is_line(self) -> bool:
        return any(row["line_angle_deg"] is not None for row in self.rows)

    @property
    def great_circle_rmse_deg(self) -> float:
        return rms([row["error_deg"] for row in self.judged])

    @property
    def rmse_interval_deg(self) -> tuple[float, float]:
        """Of 95% confidence, by the bootstrap, since a few wrong peaks may make most of it."""
        squares = np.square([angle_error_deg(row) for row in self.judged])
        if len(squares) < 2:
            return math.nan, math.nan
        random = np.random.default_rng(0)
        means = [random.choice(squares, len(squares)).mean() for _ in range(_RESAMPLINGS)]
        low, high = np.sqrt(np.percentile(means, [2.5, 97.5])).tolist()
        return low, high

    @property
    def radius_coverage(self) -> float:
        inside = [
            row["error_deg"] <= row["radius95_deg"] for row in self.judged if row["radius95_deg"]
        ]
        return fmean(inside) if inside else math.nan

    @property
    def measured(self) -> list[Row]:
        return [row for row in self.rows if row["status"] == "ok"]

    @property
    def judged(self) -> list[Row]:
        return [row for row in self.measured if row["error_deg"] is not None]

    @property
    def wrong(self) -> list[Row]:
        return [row for row in self.judged if row["error_deg"] > WRONG_DEG]

    @property
    def rmse_deg(self) -> float:
        return rms([angle_error_deg(row) for row in self.judged])

    @property
    def rmse_of_rest_deg(self) -> float:
        return rms([angle_error_deg(row) for row in self.judged if row["error_deg"] <= WRONG_DEG])

    @property
    def bound_deg(self) -> float:
        return rms([row["bound_deg"] for row in self.measured])

    @property
    def median_error_deg(self) -> float:
        """Great-circle."""
        return float(median([row["error_deg"] for row in self.judged] or [math.nan]))

    @property
    def coverage(self) -> float:
        inside = [abs(angle_error_deg(row)) <= 1.96 * row["sigma_deg"] for row in self.judged]
        return fmean(inside) if inside else math.nan

    @property
    def flags(self) -> Counter[str]:
        return Counter(
            flag
            for row in self.rows
            for flag in (row["flags"] if row["status"] == "ok" else [row["status"]])
        )


def angle_name(summaries: Sequence[Summary]) -> str:
    return "line angle" if any(summary.is_line for summary in summaries) else "azimuth"


def varying(summaries: Sequence[Summary]) -> list[str]:
    """The axes that tell them apart. A scan's count is no choice."""
    partial = [summary for summary in summaries if summary.variant.method != "scan"]
    return [
        name
        for name in summaries[0].point
        if len({str(own.point[name]) for own in (partial if name == "count" else summaries)}) > 1
    ]


def label_of(summary: Summary, axes: Sequence[str]) -> str:
    parts = []
    for name in axes:
        value = summary.point[name]
        text = f"{value:g}" if isinstance(value, float) else "none" if value is None else str(value)
        parts.append(
            _FORMS[name].format(text) if name in _FORMS else f"{name.rpartition('.')[2]} {text}"
        )
    return ", ".join(parts).replace("$", "\N{FULLWIDTH DOLLAR SIGN}")  # two would start a formula


def summarise(rows: Sequence[Row]) -> list[Summary]:
    grouped: dict[tuple[Variant, str | None], list[Row]] = {}
    for row in rows:
        variant = Variant(
            row["method"], row["count"], row["estimator"], row["samples"], row["swept"] or ""
        )
        grouped.setdefault((variant, row["pilot"]), []).append(row)
    return [Summary(variant, own, pilot) for (variant, pilot), own in grouped.items()]
