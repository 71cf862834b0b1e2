"""Which element reaches which receiver through which switch channels."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from drivers.array.geometry import MAX_SIDE, Element, Grid, name_elements
from drivers.support.errors import InputError

MAX_RECEIVERS = 4096
PORTS_PER_SWITCH = 100  # channel 305 is port 5 of switch 3
_ANY_GRID = Grid((MAX_SIDE, MAX_SIDE), (1.0, 1.0))


class SignalPath(NamedTuple):
    """One way from an element to a receiver. No channels means a fixed cable."""

    element: Element
    receiver: int
    channels: tuple[int, ...] = ()

    def __str__(self) -> str:
        route = " through " + " ".join(map(str, self.channels)) if self.channels else ""
        return f"{name_elements([self.element])} to receiver {self.receiver}{route}"


PathGroup = tuple[SignalPath, ...]


PoleFinder = Callable[[Collection[int]], Iterable[Iterable[int]]]


def channels_of(paths: Iterable[SignalPath]) -> frozenset[int]:
    return frozenset(channel for path in paths for channel in path.channels)


def time_shares(paths: Sequence[SignalPath]) -> int:
    """How many of a dwell's paths take turns on each receiver; 1 if they are sampled together."""
    return len(paths) // len({path.receiver for path in paths})


def elements_of(paths: Iterable[SignalPath]) -> tuple[Element, ...]:
    """Each element once, in order of first use."""
    return tuple(dict.fromkeys(path.element for path in paths))


@dataclass(frozen=True)
class Wiring:
    """Every path of a rig.

    `spare` paths exist but carry no measurement: disabled or dead elements, and the routes that
    inject a common signal. They still count when asking what a switch state connects.
    Each of `poles` lists channels of which only one may be closed at a time. With
    `sequenced`, the switch steps inside a buffer, so that one receiver can compare phases.
    `grid` says where the elements are.
    """

    paths: PathGroup
    spare: PathGroup = ()
    poles: tuple[tuple[int, ...], ...] = ()
    sequenced: bool = False
    grid: Grid = field(default=_ANY_GRID, compare=False)

    @property
    def takes_turns(self) -> bool:
        """Whether a dwell's paths share one receiver."""
        return self.sequenced and len(self.banks) == 1

    def with_poles(self, poles_of: "PoleFinder") -> "Wiring":
        return replace(self, poles=tuple(map(tuple, poles_of(self.channels))))

    @cached_property
    def _first_throws(self) -> dict[int, int]:
        return {channel: pole[0] for pole in self.poles for channel in pole}

    @cached_property
    def routes(self) -> dict[Element, PathGroup]:
        routes = defaultdict(list)
        for path in self.paths:
            routes[path.element].append(path)
        return {element: tuple(paths) for element, paths in routes.items()}

    @cached_property
    def banks(self) -> dict[int, tuple[Element, ...]]:
        """The elements that each receiver can reach."""
        banks = defaultdict(list)
        for path in self.paths:
            banks[path.receiver].append(path)
        return {receiver: elements_of(banks[receiver]) for receiver in sorted(banks)}

    @cached_property
    def receiver_count(self) -> int:
        return 1 + max(path.receiver for path in self.paths + self.spare)

    @cached_property
    def channels(self) -> frozenset[int]:
        return channels_of(self.paths + self.spare)

    @cached_property
    def _by_rarest_channel(self) -> dict[int | None, list[SignalPath]]:
        everything = self.paths + self.spare
        uses = Counter(channel for path in everything for channel in path.channels)
        index = defaultdict(list)
        for path in everything:
            index[min(path.channels, key=uses.__getitem__, default=None)].append(path)
        return dict(index)

    @cached_property
    def receivers_independent(self) -> bool:
        """Whether switching one receiver can never disturb another."""
        owner: dict[int, int] = {}
        return all(
            owner.setdefault(self._first_throws.get(channel, channel), path.receiver)
            == path.receiver
            for path in self.paths + self.spare
            for channel in path.channels
        )

    def connected(self, closed: Collection[int]) -> list[SignalPath]:
        """The paths that these closed channels complete."""
        completes, index = frozenset(closed).issuperset, self._by_rarest_channel
        return [p for key in (None, *closed) for p in index.get(key, ()) if completes(p.channels)]

    def conflict(self, closed: Collection[int]) -> str | None:
        """Why these channels must not be closed together, or None if they may."""
        poles: dict[int, int] = {}
        for channel in sorted(closed):
            other = poles.setdefault(self._first_throws.get(channel, channel), channel)
            if other != channel:
                return f"channels {other} and {channel} are two ports of one switch"
        taken: dict[int, SignalPath] = {}
        for path in self.connected(closed):
            rival = taken.setdefault(path.receiver, path)
            if rival != path:
                return f"two paths would feed one receiver: {rival}, and {path}"
        return None

    def fits(self, group: Sequence[SignalPath], path: SignalPath) -> bool:
        """Whether one more path can join a dwell."""
        for other in group:
            if other.receiver == path.receiver or other.element == path.element:
                return False
        return self.receivers_independent or not self.conflict(channels_of([*group, path]))

    def without(self, unusable: Collection[SignalPath]) -> "Wiring":
        kept = tuple(path for path in self.paths if path not in unusable)
        dropped = tuple(path for path in self.paths if path in unusable)
        return replace(self, paths=kept, spare=self.spare + dropped) if dropped else self

    def require_direction_finding(self, where: str) -> None:
        """Refuse wiring that no choice of elements can get a direction from."""
        if len(self.banks) < 2 and not self.sequenced:
            raise InputError(
                f"{where}: only one receiver has a usable element. Phase can be compared only "
                "between receivers sampling at the same time, so a single switched receiver has "
                "no phase reference. Wire the reference element to a second receiver, or step "
                "the switch inside a buffer with `switch.driver: sequencer`."
            )
        if not self.grid.gives_direction([tuple(self.routes)]):
            raise InputError(
                f"{where}: the usable elements lie in a line, which cannot tell azimuth from "
                "polar angle. Enable at least three that span the plane."
            )


def fixed_cables(grid: Grid, elements: Iterable[Element]) -> Wiring:
    """A receiver for each element."""
    paths = tuple(SignalPath(element, index) for index, element in enumerate(elements))
    return Wiring(paths, grid=grid)
