"""The `acquisition` section of a rig file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drivers.dwell import MAX_STAGE_SAMPLES
from drivers.support.quantities import (
    AnyCase,
    Degrees,
    Hertz,
    Integer,
    Metres,
    NoneIsNothing,
    Section,
)
from hil.estimation.snapshot import Method
from hil.estimation.verdict import TOLERANCE_DEG

MainMethod = Literal["greedy", "optimal", "random", "expected", "all", "robust"]
Objective = Literal["azimuth", "direction"]
Count = Annotated[Integer, Field(ge=3)]
Samples = Annotated[Integer, Field(ge=8, le=MAX_STAGE_SAMPLES)]


class PreliminarySettings(Section):
    count: Count = 5
    samples: Samples = 2048
    method: Annotated[Literal["unambiguous", "expected"], AnyCase] = "unambiguous"
    sector_deg: tuple[Degrees, Degrees] | None = None
    adaptive: bool = False


class MainSettings(Section):
    count: Count = 13
    samples: Samples = 8192
    method: Annotated[MainMethod, AnyCase] = "greedy"
    objective: Annotated[Objective, AnyCase] = "azimuth"
    dwell_lengths: Annotated[Literal["equal", "weighted"], AnyCase] = "equal"
    sharing: Annotated[Literal["sum", "worst"], AnyCase] = "sum"

    @property
    def follows_azimuth(self) -> bool:
        return self.objective == "azimuth" and self.method not in ("expected", "all", "robust")


class HopSettings(Section):
    """Without a transmitter that follows, `source_covers_span` vouches for a real source."""

    span_hz: Annotated[Hertz, Field(ge=1e5)]
    count: Annotated[Integer, Field(ge=2, le=256)]
    source_covers_span: bool = False


class AcquisitionSettings(Section):
    preliminary: Annotated[PreliminarySettings | None, NoneIsNothing] = PreliminarySettings()
    main: MainSettings = MainSettings()
    estimator: Annotated[Method, AnyCase] = "ml"
    range_m: Annotated[Metres, Field(gt=0)] | None = None
    polar_deg: Annotated[Degrees, Field(gt=0, le=90)] | None = None
    max_repeats: Annotated[Integer, Field(ge=0, le=10_000)] = 48
    tolerance_deg: Annotated[Degrees, Field(gt=0, le=180)] = TOLERANCE_DEG
    hops: Annotated[HopSettings | None, NoneIsNothing] = None

    @model_validator(mode="after")
    def _main_stage_has_an_azimuth(self) -> Self:
        if self.preliminary is None and self.main.follows_azimuth:
            raise ValueError(
                f"main.method {self.main.method} needs a preliminary stage to give it an azimuth"
            )
        return self

    @property
    def total_samples(self) -> int:
        return self.main.samples + (self.preliminary.samples if self.preliminary else 0)

    def carriers_hz(self, centre_hz: float) -> list[float]:
        """The hops about a carrier, or that carrier alone."""
        if self.hops is None:
            return [centre_hz]
        span_hz, count = self.hops.span_hz, self.hops.count
        return [centre_hz + span_hz * (step / (count - 1) - 0.5) for step in range(count)]
