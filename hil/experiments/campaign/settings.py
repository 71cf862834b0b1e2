"""The keys of a campaign file."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from drivers.mock.settings import SourceSettings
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
from hil.selection.settings import Count, Samples

MAX_TRIALS = 1_000_000
Strategy = Literal[
    "paper", "greedy", "optimal", "efficient", "random", "expected", "scan", "robust"
]
Repeats = Annotated[Integer, Field(ge=1, le=MAX_TRIALS)]
_SOME = Field(min_length=1)


class Sources(Section):
    """Either one direction, or `random` azimuths at one polar angle."""

    azimuth_deg: Degrees | None = None
    random: Repeats | None = None
    polar_deg: Annotated[Degrees, Field(ge=0, le=90)]
    range_m: Annotated[Metres, Field(gt=0, le=1e6)] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.azimuth_deg is None) == (self.random is None):
            raise ValueError("give exactly one of azimuth_deg and random")
        return self


def _named(value: object) -> object:
    """[azimuth, polar] or [azimuth, polar, range] as a mapping."""
    if isinstance(value, list) and len(value) in (2, 3):
        return dict(zip(SourceSettings.model_fields, value, strict=False))
    return value


class Sweep(Section):
    """What is left out is taken from the rig file."""

    method: Annotated[tuple[Annotated[Strategy, AnyCase], ...], OneOrMany, _SOME] | None = None
    count: Annotated[tuple[Count, ...], OneOrMany, _SOME] | None = None
    estimator: Annotated[tuple[Annotated[Method, AnyCase], ...], OneOrMany, _SOME] | None = None
    samples: Annotated[tuple[Samples, ...], OneOrMany, _SOME] | None = None
    source: (
        Annotated[tuple[Annotated[Sources, BeforeValidator(_named)], ...], OneOrMany, _SOME] | None
    ) = None
    repeats: Repeats = 1


class CampaignSettings(Section):
    title: str = "Campaign"
    notes: str = ""
    rig: str
    backend: Annotated[Literal["mock", "hardware", "recordings"], AnyCase]
    recordings: Annotated[tuple[str, ...], OneOrMany] = ()
    calibration: str | None = None
    snr_db: Annotated[Decibels, Field(ge=-200, le=200)] | None = None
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
        return self
