"""The `acquisition` section of a rig file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drivers.dwell import MAX_STAGE_SAMPLES
from drivers.support.quantities import AnyCase, Degrees, Integer, Metres, NoneIsNothing, Section
from hil.estimation.evidence import Method

MainMethod = Literal["greedy", "optimal", "random", "expected", "all"]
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

    @property
    def follows_azimuth(self) -> bool:
        return self.objective == "azimuth" and self.method not in ("expected", "all")


class AcquisitionSettings(Section):
    preliminary: Annotated[PreliminarySettings | None, NoneIsNothing] = PreliminarySettings()
    main: MainSettings = MainSettings()
    estimator: Annotated[Method, AnyCase] = "ml"
    range_m: Annotated[Metres, Field(gt=0)] | None = None
    max_repeats: Annotated[Integer, Field(ge=0, le=10_000)] = 48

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
