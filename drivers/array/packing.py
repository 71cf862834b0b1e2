"""Pack elements into dwells, and order dwells so that few switches move."""

import math
from collections.abc import Callable, Hashable, Sequence

from drivers.array.geometry import Element, Grid, name_elements
from drivers.array.wiring import PathGroup, SignalPath, Wiring, channels_of
from drivers.support.errors import InputError

# How much a baseline (dx, dy) in pitches is worth.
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
    if not wiring.grid.gives_direction([[path.element for path in group] for group in groups]):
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


def alternating(grid: Grid, paths: Sequence[SignalPath]) -> list[SignalPath]:
    """From side to side of the array, so that a phase that drifts with time tilts no wave."""
    around = _ranked(grid, paths, paths, lambda dx, dy: -math.atan2(dy, dx))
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
            left = [path for own in waiting.values() for path in own]
            seeds = _ranked(wiring.grid, left, left, merit)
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


def _ranked(
    grid: Grid, paths: Sequence[SignalPath], around: Sequence[SignalPath], merit: Merit
) -> list[SignalPath]:
    """By the merit of their baselines from the centre of the paths `around`, the best first."""
    xs, ys = zip(*grid.places([path.element for path in around]), strict=True)
    centre_x, centre_y = sum(xs) / len(xs), sum(ys) / len(ys)
    places = grid.places([path.element for path in paths])
    merits = [-merit(x - centre_x, y - centre_y) for x, y in places]
    return [paths[n] for n in sorted(range(len(paths)), key=merits.__getitem__)]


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
                options = _ranked(wiring.grid, options, group, merit)
            choice = next((path for path in options if wiring.fits(group, path)), None)
            if choice is not None:
                group.append(choice)
                busy.add(receiver)
    return group
