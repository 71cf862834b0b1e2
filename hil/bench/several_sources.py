"""Several sources on one channel, from a recording's elements that were sampled together."""

from collections import Counter
from pathlib import Path

import numpy as np

from drivers.array.wiring import PathGroup, time_shares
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
            f"{path}: its dwells sample {together} elements together, which separates at most "
            f"{max(0, most_sources(together))} unknown waveforms. Dwells taken in turn see other "
            "parts of them; give each source a pilot, or use more receivers."
        )
    dwells = [d for d in recording.dwells if (d.paths, d.carrier_hz) == (paths, carrier_hz)]
    covariance = np.zeros((len(paths), len(paths)), complex)
    for dwell in dwells:
        correction = playback.estimator.correction.at(
            carrier_hz or recording.radio.carrier_hz, dwell.offsets
        )
        rows = dwell.samples / np.array([[correction.gain_of(own).gain] for own in paths])
        if not (rig.settings.first_pilot.keep_dc or dwell.demodulated):
            rows -= rows.mean(axis=1, keepdims=True)
        covariance += rows @ rows.conj().T
    try:
        found = playback.estimator.sources(covariance, lengths[paths, carrier_hz], dwells[0], count)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if not found:
        raise NoSignalError(f"{path}: no source stands above the noise")
    flags = tuple({flag for dwell in dwells for flag in dwell.flags})
    return [playback.flagged(bearing, dwells[0], flags) for bearing in found]
