"""A campaign file, expanded into its trials."""

import json
import math
import os
from contextlib import suppress
from dataclasses import astuple, dataclass
from functools import reduce
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from calibration.storage import table_to_json
from drivers.array.geometry import Direction
from drivers.recording.folders import matching, recordings_in
from drivers.support.errors import InputError
from drivers.support.quantities import parse_number
from hil.experiments.campaign.settings import MAX_TRIALS, CampaignSettings, Sweep
from hil.experiments.simulation import as_mock, with_true_gains
from hil.rig.portable import lasting_settings
from hil.rig.rig import Rig, beside, load_rig
from hil.rig.yaml_file import read_document
from hil.selection.cache import digest

_PRELIMINARY_SHARE = 0.2  # where the rig has no preliminary stage to take the share from


@dataclass(frozen=True)
class Variant:
    """One way to acquire. `samples` is the budget of both stages.

    `swept` is a JSON object of the rig's other keys that differ, or empty.
    """

    method: str
    count: int
    estimator: str
    samples: int
    swept: str = ""

    def acquisition(self, rig: Rig) -> dict[str, Any]:
        """The keys of the rig's acquisition section that make it so."""
        own = rig.settings.acquisition
        share = (
            own.preliminary.samples / own.total_samples if own.preliminary else _PRELIMINARY_SHARE
        )
        efficient, fixed = self.method == "efficient", self.method in ("expected", "scan")
        early = 0 if fixed else round(share * self.samples)
        preliminary = {
            "samples": early,
            "method": "expected" if self.method == "paper" else "unambiguous",
            "adaptive": efficient,
        }
        main = {
            "count": self.count,
            "samples": self.samples - early,
            "method": {"paper": "greedy", "efficient": "optimal", "scan": "all"}.get(
                self.method, self.method
            ),
            "dwell_lengths": "weighted" if efficient else "equal",
        }
        return {
            "preliminary": None if fixed else preliminary,
            "main": main,
            "estimator": self.estimator,
        }

    def applied_to(self, rig: Rig) -> Rig:
        changes: dict[str, Any] = {}
        for key, value in json.loads(self.swept or "{}").items():
            *sections, last = key.split(".")
            reduce(lambda inner, name: inner.setdefault(name, {}), sections, changes)[last] = value
        rig = rig.with_settings(**changes) if changes else rig
        return rig.with_settings(acquisition=self.acquisition(rig))


@dataclass(frozen=True)
class Trial:
    """`scene` is a direction, or a recording's name as the campaign file reaches it.

    Where the rig lists pilots, each has a trial of its own, and a direction is the first one's.
    """

    variant: Variant
    scene: Direction | str
    repeat: int
    pilot: str | None = None

    @property
    def place(self) -> object:
        return self.scene if isinstance(self.scene, str) else astuple(self.scene)

    @property
    def key(self) -> str:
        # The letter keeps a spreadsheet from reading it as a number.
        return (
            "t"
            + digest(
                [
                    [*filter(None, astuple(self.variant))],
                    self.place,
                    self.repeat,
                    *filter(None, [self.pilot]),
                ]
            )[:16]
        )


@dataclass(frozen=True)
class Campaign:
    path: Path
    text: str
    settings: CampaignSettings
    rig: Rig
    trials: tuple[Trial, ...]

    def rig_for(self, variant: Variant) -> Rig:
        """With its table read, since a cluster's workers may not see this computer's files."""
        rig = variant.applied_to(self.rig)
        if self.settings.calibration == "exact" and variant.swept:
            return with_true_gains(rig)
        return rig.with_calibration(rig.table()) if self.settings.backend == "mock" else rig

    @property
    def conditions(self) -> list[Any]:
        """All that trials depend on but do not name."""
        rig, table = self.rig, self.rig.table()
        settings = lasting_settings(rig, simulated=self.settings.backend == "mock")
        # On hardware, calibrating again in the course of a long campaign is good practice.
        live = self.settings.backend == "hardware"
        settings["calibration"] = table and (live or table_to_json(table))
        return [settings, self.settings.backend, self.settings.seed]


def load_campaign(path: Path) -> Campaign:
    document = read_document(path)
    settings = document.parse(CampaignSettings)
    rig = load_rig(beside(path, settings.rig))
    if settings.backend == "mock":
        rig = as_mock(rig)
        if settings.snr_db is not None:
            rig = rig.with_settings(mock={"snr_db": settings.snr_db})
    if settings.calibration == "exact":
        rig = with_true_gains(rig)
    elif settings.calibration is not None:
        none = settings.calibration.lower() == "none"
        rig = rig.with_calibration(None if none else beside(path, settings.calibration))
    sweep, own, elements = settings.sweep, rig.settings.acquisition, len(rig.grid.elements)
    if sweep.count and max(sweep.count) > elements:
        raise InputError(
            f"{document.where('sweep', 'count')}: the array has only {elements} enabled elements"
        )
    axes = (
        sweep.method or ("scan" if own.main.method == "all" else own.main.method,),
        sweep.count or (min(own.main.count, elements),),
        sweep.estimator or (own.estimator,),
        sweep.samples or (own.total_samples,),
        *sweep.rig_axes.values(),
    )
    places = sum(entry.random or 1 for entry in sweep.source or ()) or 1
    _require_size(document.where("sweep"), math.prod(map(len, axes)) * places * sweep.repeats)
    variants = dict.fromkeys(
        Variant(
            method,
            elements if method == "scan" else count,
            estimator,
            samples,
            _swept(sweep, values),
        )
        for method, count, estimator, samples, *values in product(*axes)
    )
    scenes = dict.fromkeys(
        _recordings(path, settings) if settings.recordings else _directions(settings, rig)
    )
    _require_size(
        document.where("sweep"),
        len(variants) * len(scenes) * sweep.repeats * len(rig.settings.every_pilot),
    )
    # The source is the slowest axis, so that an operator moves it as seldom as possible.
    trials = (
        Trial(v, scene, repeat, pilot)
        for scene in scenes
        for v in variants
        for repeat in range(sweep.repeats)
        for pilot in [getattr(own, "name", None) for own in rig.settings.every_pilot]
    )
    return Campaign(path, document.text, settings, rig, tuple(trials))


def _swept(sweep: Sweep, values: list[Any]) -> str:
    """Numbers in any spelling become one, so that a sweep can be resumed and drawn."""
    for index, value in enumerate(values):
        if isinstance(value, str | int) and not isinstance(value, bool):
            with suppress(ValueError):
                values[index] = parse_number(value)
    named = dict(zip(sweep.rig_axes, values, strict=True))
    return json.dumps(named, sort_keys=True, default=str) if named else ""


def _require_size(where: str, trials: int) -> None:
    if trials > MAX_TRIALS:
        raise InputError(f"{where}: {trials:,} trials is over the limit of {MAX_TRIALS:,}")


def _directions(settings: CampaignSettings, rig: Rig) -> list[Direction | str]:
    directions: list[Direction | str] = []
    known_deg, range_m = rig.grid.polar_deg, None
    if (positioner := rig.settings.positioner) is not None:
        range_m = positioner.source.range_m
        known_deg = positioner.source.polar_deg if positioner.mount == "turntable" else known_deg
    for index, entry in enumerate(settings.sweep.source or ()):
        drawn = np.random.default_rng([settings.seed, index]).uniform(0.0, 360.0, entry.random or 0)
        azimuths = drawn.tolist() if entry.azimuth_deg is None else [entry.azimuth_deg % 360.0]
        if entry.line_angle_deg is not None:
            if not rig.grid.linear:
                raise InputError("sweep.source: line_angle_deg needs a rig with array.linear")
            side_deg = (rig.grid.line_azimuth_deg or 0.0) + 180.0 * (entry.line_angle_deg < 0)
            directions.append(
                Direction(side_deg, abs(entry.line_angle_deg), entry.range_m or range_m)
            )
            continue
        if (polar_deg := known_deg if entry.polar_deg is None else entry.polar_deg) is None:
            raise InputError(
                "sweep.source needs polar_deg, unless the rig has acquisition.polar_deg"
            )
        directions += [
            Direction(azimuth, polar_deg, entry.range_m or range_m) for azimuth in azimuths
        ]
    return directions or [rig.settings.mock.source.direction]


def _recordings(path: Path, settings: CampaignSettings) -> list[Direction | str]:
    names: list[Direction | str] = []
    for pattern in settings.recordings:
        if not (found := matching(path.parent, pattern)):
            raise InputError(f"{path}: recordings: nothing matches {pattern}")
        spelled = {path.parent / name: name for name in found}
        names += [
            spelled.get(file) or os.path.relpath(file, path.parent)
            for file in recordings_in(list(spelled))
        ]
    return names
