"""Cut dwells into segments, over each of which what is on the air stays the same."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.dwell import Dwell
from drivers.pilot.cfar import SILENCE, TEST_RARITY, noise_ceiling, power_of
from drivers.support.numpy_types import Complexes, Indices

_LONGEST = 8192  # keeps the cost linear, and lets a source drift within a long dwell
_STACK_SAMPLES = 1 << 19  # worked on at a time, to bound the memory
_STEP_SAMPLES = 32  # fix a power to 18%, and are far shorter than a packet
_BLOCK_MEAN = np.full(_STEP_SAMPLES, 1.0 / _STEP_SAMPLES, np.float32)
_LEAST_STEP = 1.5  # in power: as when one of two channels gains a signal as strong as its noise
_LEAST_STEADY = 0.75  # of the blocks: what steps more often than this leaves is a beat


class Segment(NamedTuple):
    dwell: int
    first: int
    samples: Complexes


class Stack:
    """Segments of about one length, as (segments, channels, size), free of DC and zero-padded.

    `level` is each one's DC, at unit energy. It is zero in the padding, as templates must be.
    """

    def __init__(self, segments: Sequence[Segment]) -> None:
        self.segments = segments
        self.lengths: Indices = np.array([segment.samples.shape[1] for segment in segments])
        self.channels, self.size = _shape(segments[0].samples)
        rows = np.zeros((len(segments), self.channels, self.size), np.complex64)
        self.level = np.zeros((len(segments), 1, self.size), np.complex64)
        for row, (_, _, samples) in enumerate(segments):
            length = samples.shape[1]
            rows[row, :, :length], self.level[row, 0, :length] = samples, length**-0.5
        self.samples = centred(rows, self.level)


def centred(rows: Complexes, level: Complexes) -> Complexes:
    """Take out each row's mean, in place, since a receiver's DC would look like a source."""
    rows -= np.vecdot(level, rows)[:, :, None] * level
    return rows


def stacks_of(dwells: Sequence[Dwell], first_number: int) -> list[Stack]:
    segments = []
    for number, dwell in enumerate(dwells, first_number):
        length = dwell.samples.shape[1]
        count = math.ceil(length / _LONGEST)
        for part in range(count):
            first, end = part * length // count, (part + 1) * length // count
            segments.append(Segment(number, first, dwell.samples[:, first:end]))
    stacks = _stacked(segments)
    parts = [part for stack in stacks for part in _between_steps(stack)]
    return stacks if len(parts) == len(segments) else _stacked(parts)


def _shape(samples: Complexes) -> tuple[int, int]:
    """With the length rounded up to four binary digits, so that like dwells share a stack."""
    channels, length = samples.shape
    unit = 1 << max(0, length.bit_length() - 4)
    return channels, -(-length // unit) * unit


def _stacked(segments: Sequence[Segment]) -> list[Stack]:
    alike: dict[tuple[int, int], list[Segment]] = {}
    for segment in segments:
        alike.setdefault(_shape(segment.samples), []).append(segment)
    return [
        Stack(own[start : start + most])
        for (channels, size), own in alike.items()
        for most in [max(1, _STACK_SAMPLES // (channels * size))]
        for start in range(0, len(own), most)
    ]


def _between_steps(stack: Stack) -> list[Segment]:
    """Its segments, cut where a packet or a burst switches the power between two steady levels."""
    count = stack.size // _STEP_SAMPLES
    if count < 4:
        return list(stack.segments)
    rows = stack.samples[:, :, : count * _STEP_SAMPLES]
    instants = power_of(rows).sum(axis=1).reshape(len(rows), count, -1)
    means = instants @ _BLOCK_MEAN
    spreads = np.sqrt(np.abs(np.square(instants) @ _BLOCK_MEAN - np.square(means))).tolist()
    parts = []
    for row, (segment, levels) in enumerate(zip(stack.segments, means.tolist(), strict=True)):
        whole = segment.samples.shape[1] // _STEP_SAMPLES
        ranked = sorted(levels[:whole])
        low, high = ranked[1], ranked[-2]  # one block alone may be a glitch
        chance = 2.0 * math.sqrt(TEST_RARITY / _STEP_SAMPLES) * sum(spreads[row]) / count
        may_step = high > _LEAST_STEP * low and high > low + chance
        if may_step and (runs := _steady_runs(instants[row, :whole], (low + high) / 2.0)):
            number, first, samples = segment
            parts += [Segment(number, first + a, samples[:, a:b]) for a, b in runs]
        else:
            parts.append(segment)
    return parts


def _steady_runs(instants: np.ndarray, threshold: float) -> list[tuple[int, int]]:
    """Those on each side of the threshold. None if the power fades or beats, and does not step."""
    levels = instants.mean(axis=1, dtype=float)
    is_high = levels > threshold
    steps = np.flatnonzero(np.diff(is_high)) + 1
    is_inner = np.ones(len(levels), bool)
    is_inner[steps] = is_inner[steps - 1] = False  # either block may hold the step itself
    sides = [is_inner & is_high, is_inner & ~is_high]
    if not all(side.any() for side in sides) or is_inner.mean() < _LEAST_STEADY:
        return []
    # A level's variance follows from that of its samples, and a real value is half a complex one.
    scatter = sum(
        side.sum() * levels[side].var() / (instants[side].var(axis=1).mean() + SILENCE)
        for side in sides
    )
    is_flat = scatter * _STEP_SAMPLES / 2.0 < noise_ceiling(is_inner.sum() / 2.0, TEST_RARITY)
    edges = np.flatnonzero(np.diff(is_inner, prepend=False, append=False)) * _STEP_SAMPLES
    runs = [(first, end) for first, end in edges.reshape(-1, 2).tolist()]
    return runs if is_flat else []
