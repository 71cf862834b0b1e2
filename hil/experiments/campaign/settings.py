"""The keys of a campaign file."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from drivers.array.placement import AsDirection
from drivers.support.quantities import (
    AnyCase,
    Decibels,
    Degrees,
    Integer,
    Metres,
    OneOrMany,
    Section,
)
from hil.estimation.snapshot import Method
from hil.rig.settings import RigSettings
from hil.selection.settings import Count, Samples

MAX_TRIALS = 1_000_000
Strategy = Literal[
    "paper", "greedy", "optimal", "efficient", "random", "expected", "scan", "robust"
]
Repeats = Annotated[Integer, Field(ge=1, le=MAX_TRIALS)]
Snr = Annotated[Decibels, Field(ge=-200, le=200)]
# The other axes set these.
_TAKEN_KEYS = re.compile(
    r"calibration|mock\.source(\..*)?|acquisition(\.estimator|\.main(\.(count|samples|method|dwell_lengths))?"
    r"|\.preliminary(\.(samples|method|adaptive))?)?"
)
_SOME = Field(min_length=1)


class Sources(Section):
    """Either one direction, or `random` azimuths at one polar angle, which the rig may know."""

    azimuth_deg: Degrees | None = None
    line_angle_deg: Annotated[Degrees, Field(ge=-90, le=90)] | None = None
    random: Repeats | None = None
    polar_deg: Annotated[Degrees, Field(ge=0, le=90)] | None = None
    range_m: Annotated[Metres, Field(gt=0, le=1e6)] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if [self.azimuth_deg, self.random, self.line_angle_deg].count(None) != 2:
            raise ValueError("give exactly one of azimuth_deg, random and line_angle_deg")
        return self


def _dotted(sections: dict[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in sections.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{above}{key}.")
        else:
            yield f"{above}{key}", value


class Sweep(Section):
    """What is left out is taken from the rig file."""

    method: Annotated[tuple[Annotated[Strategy, AnyCase], ...], OneOrMany, _SOME] | None = None
    count: Annotated[tuple[Count, ...], OneOrMany, _SOME] | None = None
    estimator: Annotated[tuple[Annotated[Method, AnyCase], ...], OneOrMany, _SOME] | None = None
    samples: Annotated[tuple[Samples, ...], OneOrMany, _SOME] | None = None
    source: Annotated[tuple[Annotated[Sources, AsDirection], ...], OneOrMany, _SOME] | None = None
    repeats: Repeats = 1
    snr_db: Annotated[tuple[Snr, ...], OneOrMany, _SOME] | None = None
    keys: dict[str, Annotated[tuple[Any, ...], OneOrMany, _SOME]] = {}  # noqa: RUF012 (copied)

    @model_validator(mode="before")
    @classmethod
    def _gather_the_rigs_keys(cls, content: object) -> object:
        if not isinstance(content, dict):
            return content
        rigs = {
            k: v for k, v in content.items() if str(k).partition(".")[0] in RigSettings.model_fields
        }
        own = {key: value for key, value in content.items() if key not in rigs}
        return {**own, "keys": dict(_dotted(rigs))} if rigs else own

    @property
    def rig_axes(self) -> dict[str, tuple[Any, ...]]:
        """Each swept key of the rig file, with its values."""
        return ({"mock.snr_db": self.snr_db} if self.snr_db else {}) | self.keys


class CampaignSettings(Section):
    title: str = "Campaign"
    notes: str = ""
    rig: str
    backend: Annotated[Literal["mock", "hardware", "recordings"], AnyCase]
    recordings: Annotated[tuple[str, ...], OneOrMany] = ()
    calibration: str | None = None
    snr_db: Snr | None = None
    seed: Annotated[Integer, Field(ge=0)] = 0
    sweep: Sweep = Sweep()

    @model_validator(mode="after")
    def _fits_the_backend(self) -> Self:
        if bool(self.recordings) != (self.backend == "recordings"):
            raise ValueError("`recordings` goes with `backend: recordings`, and only with it")
        if self.backend == "recordings" and self.sweep.source is not None:
            raise ValueError("recordings carry their own directions, so leave out sweep.source")
        if self.backend == "hardware" and self.sweep.source is None:
            raise ValueError("on hardware, sweep.source must say where the source will stand")
        if self.backend != "mock" and (self.calibration == "exact" or self.snr_db is not None):
            raise ValueError("`calibration: exact` and snr_db apply only to the mock; delete them")
        for key in self.sweep.rig_axes:
            if _TAKEN_KEYS.fullmatch(key):
                raise ValueError(f"{key} cannot be swept, since the campaign's own keys set it")
            if self.backend != "mock" and not key.startswith("acquisition."):
                raise ValueError(f"{key} can be swept only on the mock")
        return self
