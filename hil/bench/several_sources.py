"""Several sources on one channel, from a recording's elements that were sampled together."""

from collections import Counter
from pathlib import Path

import numpy as np

from drivers.array.wiring import PathGroup, time_shares
from drivers.pilot.channel import channel_of
from drivers.support.errors import InputError, NoSignalError
from hil.bench.playback import Playback, open_recording
from hil.estimation.bearing import Bearing
from hil.estimation.sources import most_sources
from hil.rig.rig import Rig


def sources_in(rig: Rig, path: Path, count: int | None) -> list[Bearing]:
    """From the largest set of paths that any dwell holds, on the carrier that has most of it."""
    playback = Playback(rig, open_recording(rig, path))
    recording = playback.recording
    lengths: Counter[tuple[PathGroup, float | None]] = Counter()
    for dwell in recording.dwells:
        lengths[dwell.paths, dwell.carrier_hz] += dwell.samples.shape[1]
    paths, carrier_hz = max(lengths, key=lambda key: (len(key[0]), lengths[key]))
    together = len(paths) // time_shares(paths)
    if (count or 1) > most_sources(together):
        raise InputError(
            f"{path}: only {together} of its elements were sampled at the same time, which is too "
            f"few to separate {count or 'several'} sources of unknown waveform. Give each source a "
            "pilot of its own, or use more receivers."
        )
    dwells = [d for d in recording.dwells if (d.paths, d.carrier_hz) == (paths, carrier_hz)]
    covariance, snapshots = np.zeros((len(paths), len(paths)), complex), 0
    for dwell in dwells:
        correction = playback.estimator.correction.at(
            carrier_hz or recording.radio.carrier_hz, dwell.offsets
        )
        own = channel_of(dwell, rig.settings.first_pilot, recording.radio.sample_rate_hz)
        rows = own.values / np.array([[correction.gain_of(path).gain] for path in paths])
        covariance += rows @ rows.conj().T
        snapshots += own.snapshots
    try:
        found = playback.estimator.sources(covariance, snapshots, dwells[0], count)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if not found:
        raise NoSignalError(f"{path}: no source stands above the noise")
    flags = tuple({flag for dwell in dwells for flag in dwell.flags})
    return [playback.flagged(bearing, dwells[0], flags) for bearing in found]
