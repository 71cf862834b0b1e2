"""Statistics over the trials of each variant."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, median

from hil.experiments.campaign.plan import Variant
from hil.experiments.campaign.results import Row

WRONG_DEG = 5.0


def rms(values: Sequence[float]) -> float:
    return math.sqrt(fmean(value * value for value in values)) if values else math.nan


@dataclass(frozen=True)
class Summary:
    """Errors are in azimuth unless named otherwise, and NaN where no truth is known."""

    variant: Variant
    rows: Sequence[Row]
    pilot: str | None = None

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
        return rms([row["azimuth_error_deg"] for row in self.judged])

    @property
    def rmse_of_rest_deg(self) -> float:
        return rms(
            [row["azimuth_error_deg"] for row in self.judged if row["error_deg"] <= WRONG_DEG]
        )

    @property
    def bound_deg(self) -> float:
        return rms([row["bound_deg"] for row in self.measured])

    @property
    def median_error_deg(self) -> float:
        """Great-circle."""
        return float(median([row["error_deg"] for row in self.judged] or [math.nan]))

    @property
    def coverage(self) -> float:
        inside = [abs(row["azimuth_error_deg"]) <= 1.96 * row["sigma_deg"] for row in self.judged]
        return fmean(inside) if inside else math.nan

    @property
    def flags(self) -> Counter[str]:
        return Counter(
            flag
            for row in self.rows
            for flag in (row["flags"] if row["status"] == "ok" else [row["status"]])
        )


def summarise(rows: Sequence[Row]) -> list[Summary]:
    grouped: dict[tuple[Variant, str | None], list[Row]] = {}
    for row in rows:
        variant = Variant(row["method"], row["count"], row["estimator"], row["samples"])
        grouped.setdefault((variant, row["pilot"]), []).append(row)
    return [Summary(variant, own, pilot) for (variant, pilot), own in grouped.items()]
