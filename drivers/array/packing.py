"""Pack elements into dwells, and order dwells so that few switches move."""

import math
from collections.abc import Callable, Hashable, Sequence

from drivers.array.geometry import Element, groups_span_plane, name_elements
from drivers.array.wiring import PathGroup, SignalPath, Wiring, channels_of
from drivers.support.errors import InputError

# How much a baseline (dx, dy) in grid steps is worth.
Merit = Callable[[float, float], float]
_Target = Callable[[SignalPath], Hashable]
MOST_STEPPED_PATHS = 64  # what a sequencer's memory holds


def pack(
    wiring: Wiring, elements: Sequence[Element], merit: Merit | None = None
) -> list[PathGroup]:
    """Cover the elements with as few dwells as the wiring allows.

    Without `merit`, every dwell shares an element with an earlier one, so all phases are linked.
    With it, dwells stand alone and each takes the partners whose baselines are worth most.
    """
    unreachable = [element for element in elements if element not in wiring.routes]
    if unreachable:
        raise InputError(f"the wiring has no usable path to {name_elements(unreachable)}")
    paths = [path for element in dict.fromkeys(elements) for path in wiring.routes[element]]
    if wiring.takes_turns:
        groups = _in_turns([wiring.routes[element][0] for element in dict.fromkeys(elements)])
    else:
        groups = _cover(wiring, paths, lambda path: path.element, merit)
    if not groups_span_plane([[path.element for path in group] for group in groups]):
        raise InputError(
            f"the elements {name_elements(elements)} give baselines along one line only, which "
            "cannot tell azimuth from polar angle. Choose at least three that span the plane."
        )
    return groups


def link_paths(wiring: Wiring, first: Element) -> list[PathGroup]:
    """Dwells that tie every path's phase to every other's, starting from one element."""
    paths = sorted(wiring.paths, key=lambda path: path.element != first)
    return (
        _in_turns(paths) if wiring.takes_turns else _cover(wiring, paths, lambda path: path, None)
    )


def alternating(paths: Sequence[SignalPath]) -> list[SignalPath]:
    """From side to side of the array, so that a phase that drifts with time tilts no wave."""
    x, y = _centre(paths)
    around = sorted(paths, key=lambda path: math.atan2(path.element[1] - y, path.element[0] - x))
    half = (len(around) + 1) // 2
    return [around[n // 2 + n % 2 * half] for n in range(len(around))]


def _in_turns(paths: Sequence[SignalPath]) -> list[PathGroup]:
    """As few cycles as hold them, each with the first path to link it to the others."""
    first, *rest = paths
    count = max(1, math.ceil(len(rest) / (MOST_STEPPED_PATHS - 1)))
    return [tuple(sorted([first, *rest[n::count]])) for n in range(count)]


def order_for_few_moves(groups: Sequence[PathGroup]) -> list[PathGroup]:
    """A nearest-neighbour tour over the switch states."""
    remaining = {group: channels_of(group) for group in groups}
    remaining = dict(sorted(remaining.items(), key=lambda item: sorted(item[1])))
    tour: list[PathGroup] = []
    state = next(iter(remaining.values()), frozenset())
    while remaining:
        moves = [len(state ^ channels) for channels in remaining.values()]
        tour.append(list(remaining)[moves.index(min(moves))])
        state = remaining.pop(tour[-1])
    return tour


def _cover(
    wiring: Wiring, paths: Sequence[SignalPath], target: _Target, merit: Merit | None
) -> list[PathGroup]:
    waiting: dict[int, list[SignalPath]] = {}
    # Elements with a single route go first, since they have no other chance.
    for path in sorted(paths, key=lambda path: len(wiring.routes[path.element])):
        waiting.setdefault(path.receiver, []).append(path)
    rank = {path: index for index, path in enumerate(paths)}
    covered: dict[int, list[SignalPath]] = {receiver: [] for receiver in waiting}
    groups: list[PathGroup] = []
    while any(waiting.values()):
        if merit is not None:
            seeds = _outermost_first(waiting, merit)
        else:
            seeds = _anchors(waiting, covered) if groups else list(paths)
        for seed in seeds:
            group = _fill(wiring, seed, waiting, covered, merit)
            if len(group) > 1 and any(path in waiting[path.receiver] for path in group):
                break
        else:
            stranded = dict.fromkeys(path.element for left in waiting.values() for path in left)
            raise InputError(
                f"the wiring cannot sample {name_elements(stranded)} at the same time as another "
                "chosen element, so their phase has no reference. Choose elements on at least "
                "two receivers."
            )
        groups.append(tuple(sorted(group, key=lambda path: path.receiver)))
        done = {target(path) for path in group}
        for receiver, left in waiting.items():
            covered[receiver] += sorted(
                (p for p in left if target(p) in done), key=rank.__getitem__
            )
            waiting[receiver] = [path for path in left if target(path) not in done]
    return groups


def _anchors(
    waiting: dict[int, list[SignalPath]], covered: dict[int, list[SignalPath]]
) -> list[SignalPath]:
    """Paths already linked, those on the least busy receiver first."""
    return [path for r in sorted(waiting, key=lambda r: len(waiting[r])) for path in covered[r]]


def _outermost_first(waiting: dict[int, list[SignalPath]], merit: Merit) -> list[SignalPath]:
    left = [path for paths in waiting.values() for path in paths]
    centre_x, centre_y = _centre(left)
    return sorted(left, key=lambda p: -merit(p.element[0] - centre_x, p.element[1] - centre_y))


def _centre(paths: Sequence[SignalPath]) -> tuple[float, float]:
    xs, ys = zip(*(path.element for path in paths), strict=True)
    return sum(xs) / len(xs), sum(ys) / len(ys)


def _fill(
    wiring: Wiring,
    seed: SignalPath,
    waiting: dict[int, list[SignalPath]],
    covered: dict[int, list[SignalPath]],
    merit: Merit | None,
) -> list[SignalPath]:
    """Give each free receiver a waiting element, or else one already covered."""
    group = [seed]
    busy = {seed.receiver}
    for pool in (waiting, covered):
        for receiver, options in pool.items():
            if receiver in busy or not options:
                continue
            if merit is not None:
                x, y = _centre(group)
                options = sorted(options, key=lambda p: -merit(p.element[0] - x, p.element[1] - y))
            choice = next((path for path in options if wiring.fits(group, path)), None)
            if choice is not None:
                group.append(choice)
                busy.add(receiver)
    return group
