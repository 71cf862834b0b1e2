"""Which dwells a scan of a rig takes."""

from collections.abc import Iterable

from drivers.array.packing import link_paths, order_for_few_moves
from drivers.array.wiring import PathGroup, SignalPath, Wiring
from hil.rig.rig import Rig
from hil.selection.model import hub_of

_REFRESH_PATHS_PER_RECEIVER = 4  # enough for one bad path to show against the others


def working_wiring(rig: Rig, dead: Iterable[SignalPath]) -> Wiring:
    wiring = rig.live()[1].without(set(dead))
    wiring.require_direction_finding(f"{rig.path} without its dead paths")
    return wiring


def linking_groups(rig: Rig, without: Iterable[SignalPath] = ()) -> list[PathGroup]:
    """Dwells that tie together the phases of all paths but these."""
    return _linked(rig, working_wiring(rig, without))


def refresh_groups(rig: Rig, dead: Iterable[SignalPath]) -> list[PathGroup]:
    """A few paths on each receiver, spread over its bank; on a lone receiver, all of them."""
    wiring = rig.live()[1].without(set(dead))
    skipped = set() if wiring.takes_turns else set(wiring.paths)
    for receiver in wiring.banks:
        paths = [path for path in wiring.paths if path.receiver == receiver]
        skipped -= set(paths[:: max(1, len(paths) // _REFRESH_PATHS_PER_RECEIVER)])
    return _linked(rig, wiring.without(skipped))


def _linked(rig: Rig, wiring: Wiring) -> list[PathGroup]:
    return order_for_few_moves(link_paths(wiring, hub_of(rig.grid, wiring)))
