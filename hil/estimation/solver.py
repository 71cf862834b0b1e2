"""From a likelihood to a bearing with its error bars and flags."""

import math
from collections.abc import Sequence

from drivers.array.geometry import Direction, angles_deg
from drivers.pilot.reading import Reading
from hil.estimation.bearing import Bearing
from hil.estimation.evidence import Evidence
from hil.estimation.fit import ASSUMED_PATH_ERROR_RAD, Fit
from hil.estimation.search import Peak, PeakSearch, Window
from hil.estimation.surface import Surface

# A wrong peak gets this log-likelihood lead over the true one about once in 1e5 tries at worst.
DECISIVE_NATS = 9.0
POOR_FIT_RAD = math.radians(8.0)
NEAR_BORESIGHT_DEG = 5.0
_SECOND_SOURCE = 0.15
_WEAK_PATH = 0.01
_MOST_RIVALS = 64
_FIRST_MARGIN = 0.03  # of the height: covers the assumed path error, so one search mostly serves


def solve(
    surface: Surface,
    evidence: Evidence,
    readings: Sequence[Reading],
    window: Window | None = None,
    decisive_nats: float = DECISIVE_NATS,
) -> Bearing:
    """Search the window, and the whole sky if what it holds does not explain the phases."""
    search = PeakSearch(surface, window)
    # The same for any `decisive_nats`, so that a replay finds the peak to the same last digit.
    margin = 2.0 * DECISIVE_NATS + _FIRST_MARGIN * surface.greatest_height
    peaks = search.within(margin)
    fit = Fit(surface, evidence, peaks[0].point)
    if window is not None and (fit.misfit_is_real or not window.holds(peaks[0].point)):
        return solve(surface, evidence, readings, None, decisive_nats)
    needed = decisive_nats * fit.greatest_inflation()
    others = peaks[1:] if needed <= margin else search.within(needed)[1:]
    rivals = [
        Direction.from_cosines(*other.point)
        for other in others[:_MOST_RIVALS]
        if peaks[0].height - other.height < decisive_nats * fit.inflation_against(other.point)
    ]
    return _report(peaks[0], fit, rivals, evidence, readings, surface.aperture.path_dof)


def _report(
    peak: Peak,
    fit: Fit,
    rivals: list[Direction],
    evidence: Evidence,
    readings: Sequence[Reading],
    dof: int,
) -> Bearing:
    azimuth_deg, polar_deg = angles_deg(*peak.point)
    sine = min(1.0, math.hypot(*peak.point))
    across = math.sqrt(max(fit.across_variance, fit.across_bound))
    along = math.sqrt(fit.along_variance)
    misfit_rad = math.sqrt(fit.excess_rad2)
    flags = []
    if rivals:
        flags.append("ambiguous")
    second_source = signal = noise = 0.0
    for reading in readings:
        flags += reading.flags
        second_source = max(second_source, reading.second_source)
        signal += reading.energy / reading.noise
        noise += reading.samples * len(reading.signature)
    if (fit.misfit_is_real and misfit_rad > POOR_FIT_RAD) or second_source > _SECOND_SOURCE:
        flags.append("poor_fit")
    if polar_deg < NEAR_BORESIGHT_DEG or sine < 4.0 * across:
        flags.append("near_boresight")
    # Towards the horizon a small phase error, even one too small to show, moves the angle far.
    if (
        sine + 2.0 * math.sqrt(fit.along_variance + fit.along_leverage * ASSUMED_PATH_ERROR_RAD**2)
        > 1.0
    ):
        flags.append("near_horizon")
    if _has_weak_path(evidence, readings):
        flags.append("weak_path")
    if dof <= 0:
        flags.append("no_redundancy")
    polar_span = math.asin(min(1.0, sine + along)) - math.asin(max(-1.0, sine - along))
    return Bearing(
        azimuth_deg=azimuth_deg,
        polar_deg=polar_deg,
        sigma_deg=_azimuth_deg(across, sine),
        polar_sigma_deg=math.degrees(polar_span / (2.0 if sine + along < 1.0 else 1.0)),
        bound_deg=_azimuth_deg(math.sqrt(fit.across_bound), sine),
        cosine_sigma=math.hypot(across, along),
        snr_db=10.0 * math.log10(signal / noise),
        misfit_deg=math.degrees(misfit_rad),
        flags=tuple(dict.fromkeys(flags)) if flags else (),
        rivals=tuple(rivals),
    )


def _azimuth_deg(across: float, sine: float) -> float:
    return math.degrees(across / sine) if across < math.pi * sine else 180.0


def _has_weak_path(evidence: Evidence, readings: Sequence[Reading]) -> bool:
    """A channel 20 dB under the strongest, in a dwell long enough that noise did not do it."""
    snr, start, strongest, dwells = evidence.ideal_snr.tolist(), 0, 0.0, []
    for reading in readings:
        dwell = snr[start : start + len(reading.signature)]
        start += len(dwell)
        power_per_snr = reading.noise / reading.samples
        strongest = max(strongest, max(dwell) * power_per_snr)
        dwells.append(max(min(dwell), 0.5) * power_per_snr)
    return min(dwells) < _WEAK_PATH * strongest
