"""Which of the stations' recordings go together."""

import logging
import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from statistics import median

from drivers.recording.folders import matching, recordings_in
from drivers.recording.reader import start_time
from drivers.support.errors import HilError, InputError
from hil.site.site import Site, Station

Group = dict[Station, Path]
_LOG = logging.getLogger("hil")


def grouped(site: Site) -> list[Group]:
    """By time where every recording has one of its own, and else in order of name."""
    files = {station: _recordings_of(site, station) for station in site.stations}
    known: dict[Station, dict[float, Path]] = {station: {} for station in files}
    is_timed, unreadable = True, []
    for station, paths in files.items():
        for path in paths:
            try:
                when = start_time(path)
            except HilError as error:  # with no time, it can be of no position
                unreadable.append(error)
                continue
            is_timed = is_timed and when is not None and when not in known[station]
            known[station][when or 0.0] = path
    if is_timed and any(known.values()):
        for fault in unreadable:
            _LOG.warning("warning: left out %s", fault)
        return _by_time(known, site.settings.within_s)
    if len({len(own) for own in files.values()}) > 1:
        counts = ", ".join(f"{station.name} has {len(own)}" for station, own in files.items())
        raise InputError(
            f"{site.path}: the stations have unequal numbers of recordings ({counts}), and not all "
            "have a time of their own to match them by. Give each station one for every position."
        )
    return [dict(zip(files, paths, strict=True)) for paths in zip(*files.values(), strict=True)]


def _recordings_of(site: Site, station: Station) -> list[Path]:
    """In order of name."""
    where, paths = f"{site.path}: station {station.name}", []
    if not station.recordings:
        raise InputError(f"{where}: has no recordings, which --replay needs")
    for pattern in station.recordings:
        if not (found := matching(site.path.parent, pattern)):
            raise InputError(f"{where}: recordings: nothing matches {pattern}")
        paths += [site.path.parent / name for name in found]
    return sorted(recordings_in(paths))


def _by_time(known: Mapping[Station, Mapping[float, Path]], within_s: float | None) -> list[Group]:
    """Neighbours in time are joined, the nearest first, so long as no station comes twice.

    By default a group spans under half of the usual time between one station's recordings.
    """
    gaps_s = [b - a for own in known.values() for a, b in pairwise(sorted(own))]
    span_s = within_s or (median(gaps_s) / 2.0 if gaps_s else math.inf)
    events = sorted(
        ((t, s, p) for s, own in known.items() for t, p in own.items()), key=lambda e: e[0]
    )
    first_of, last_of = list(range(len(events))), list(range(len(events)))
    for left in sorted(range(len(events) - 1), key=lambda n: events[n + 1][0] - events[n][0]):
        first, last = first_of[left], last_of[left + 1]
        if events[last][0] - events[first][0] <= span_s and _are_distinct(events[first : last + 1]):
            first_of[last], last_of[first] = first, last
    groups, first = [], 0
    while first < len(events):
        groups.append({station: path for _, station, path in events[first : last_of[first] + 1]})
        first = last_of[first] + 1
    return groups


def _are_distinct(events: Sequence[tuple[float, Station, Path]]) -> bool:
    return len({station for _, station, _ in events}) == len(events)
