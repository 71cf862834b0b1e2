"""`hil calibrate`."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from drivers.support.errors import HardwareError, InputError
from hil.cli import gathering, options, tables
from hil.cli.output import emit, note, progress_bar

if TYPE_CHECKING:
    from calibration.look import Look
    from calibration.table import Table
    from drivers.array.geometry import Direction
    from hil.rig.rig import Rig


def calibrate(
    rig_file: Annotated[Path | None, typer.Argument(metavar="RIG", help="The rig file.")] = None,
    recordings: Annotated[
        list[Path] | None, typer.Argument(metavar="REC", help="Recordings for --from.")
    ] = None,
    source: Annotated[
        list[str] | None,
        typer.Option(
            metavar=options.DIRECTION, help="Over the air, from this direction. May be repeated."
        ),
    ] = None,
    sweep: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="From N directions that the rig's positioner reaches. It resumes."
        ),
    ] = None,
    from_recordings: Annotated[
        bool,
        typer.Option("--from", help="Use the recorded scans or folders that follow."),
    ] = False,
    conducted: Annotated[
        bool, typer.Option("--conducted", help="Feed every path from one splitter.")
    ] = False,
    touchstone: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Take each path's gain from a .s2p file here."),
    ] = None,
    coupling: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take the coupling from a Touchstone file of the array."),
    ] = None,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Measure only the receivers' offsets again.")
    ] = False,
    check_wiring: Annotated[
        bool,
        typer.Option("--check-wiring", help="Look for wrong cables, from two or more directions."),
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The table to write. [default: the rig's]"
        ),
    ] = None,
    calibration: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="The table that --refresh starts from. [default: the rig's]"
        ),
    ] = None,
    carrier: Annotated[
        list[str] | None,
        typer.Option(metavar="HZ", help="The carrier, if not the rig's. May be repeated."),
    ] = None,
    add: Annotated[
        bool, typer.Option("--add", help="Keep the other carriers of the table written to.")
    ] = False,
    range_m: options.Range = None,
    samples: Annotated[
        int, typer.Option(min=64, max=1 << 22, help="For each switch state.")
    ] = 32_768,
    show: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="Show a table as phase and gain maps.")
    ] = None,
    compare: Annotated[
        tuple[Path, Path] | None,
        typer.Option(metavar="OLD NEW", help="Show the drift between two tables."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Draw the gains or the response, and the errors left out."
        ),
    ] = None,
    trace: options.Trace = None,
    as_json: options.Json = False,
) -> None:
    """Measure the gain and phase of every path, check the wiring, or look at tables."""
    ways = [
        bool(source),
        sweep is not None,
        from_recordings or conducted,
        touchstone is not None,
        show is not None,
        compare is not None,
    ]
    if sum(ways) != 1 or from_recordings != bool(recordings) or (refresh and check_wiring):
        raise InputError(
            "give one of --source AZ,POLAR, --sweep N, --from REC..., --conducted, --touchstone "
            "DIR, --show TABLE and --compare OLD NEW"
        )
    if show is not None:
        return tables.show(show, plot, as_json)
    if compare is not None:
        return tables.compare(*compare, plot, as_json)
    if rig_file is None:
        raise InputError("give the rig file: hil calibrate RIG ...")
    if touchstone is not None and (refresh or check_wiring):
        raise InputError(
            "--refresh and --check-wiring measure through the radio, so not with --touchstone"
        )
    if sweep is not None and (refresh or check_wiring or carrier or range_m):
        raise InputError(
            "--sweep checks the wiring itself, and takes its carriers and range from the rig file, "
            "so not with --refresh, --check-wiring, --carrier or --range"
        )
    if coupling is not None and (refresh or check_wiring):
        raise InputError("--coupling goes with a full calibration, not --refresh or --check-wiring")

    from calibration.storage import load_table, require_replaceable, save_table
    from hil.bench.calibrating import tables as calibrating
    from hil.bench.calibrating.looks import doubts_about
    from hil.bench.calibrating.sweep import set_aside

    rig = options.rig_with(rig_file, calibration)
    carriers_hz = [options.parse_carrier(text) for text in carrier or ()]
    sources: list[Direction | None] = [
        options.parse_direction(text, range_m) for text in source or ()
    ] or [None]

    def gather(old: "Table | None" = None) -> list["Look"]:
        if recordings:
            return gathering.recorded_looks(rig, recordings, conducted, range_m)
        return gathering.live_looks(rig, sources, carriers_hz, samples, old)

    if check_wiring:
        if not recordings and len(sources) < 2:
            raise InputError(
                "the wiring check needs two or more directions: one alone would hide a mistake "
                "in the gains"
            )
        return _report_wiring(rig, gather(), as_json)
    target = output or (rig.calibration if isinstance(rig.calibration, Path) else None)
    if target is None:
        raise InputError("say where to write the table with -o FILE")
    require_replaceable(target)
    earlier = None
    for old in (target, rig.calibration):
        with suppress(InputError):  # there is none yet, or it is broken and to be replaced
            earlier = earlier or (load_table(old) if isinstance(old, Path) else None)
    kept = load_table(target) if add else None
    looks: list[Look] = []
    doubts: list[str] = []
    notes: list[str] = []
    swept, journal = None, target.with_suffix(".sweep.jsonl")
    if touchstone is not None:
        table = _from_touchstone(rig, touchstone, carriers_hz, coupling)
    elif refresh:
        table = rig.table() or load_table(target)
        for look in gather(table):
            table = calibrating.refresh_table(rig, table, look)
    else:
        swept = None if sweep is None else gathering.swept(rig, sweep, samples, journal)
        looks = swept.looks if swept else gather()
        try:
            doubts, notes = calibrating.require_sound_wiring(rig, looks)
            table = calibrating.table_from(rig, looks, coupling, earlier)
        except HardwareError:  # once the wiring is mended, these looks are of another rig
            if swept:
                set_aside(journal)
            raise
    held_out = [entry for point in table.points for entry in point.held_out] if looks else []
    table = kept.extended(table) if kept else table
    turned_deg = calibrating.turn_against_deg(earlier if target.exists() else None, table, looks)
    save_table(table, target)
    if swept:
        set_aside(journal)
        doubts += swept.warnings
    tables.draw(table, plot)
    doubts += doubts_about(looks) + calibrating.antennas_lost(earlier, table)
    return tables.report_new(table, target, held_out, doubts, notes, turned_deg, swept, as_json)


def _from_touchstone(
    rig: "Rig", folder: Path, carriers_hz: list[float], coupling: Path | None
) -> "Table":
    from calibration.touchstone import table_from_touchstone

    radio, wiring = rig.live()
    with progress_bar("files") as progress:
        return table_from_touchstone(
            folder,
            rig.grid,
            wiring,
            carriers_hz or [radio.carrier_hz],
            progress,
            coupling=coupling,
            max_delay_s=rig.settings.calibration_limits.max_delay_ns * 1e-9,
        )


def _report_wiring(rig: "Rig", looks: list["Look"], as_json: bool) -> None:
    from hil.bench.calibrating.tables import verify_wiring

    report = verify_wiring(rig, looks)
    lines = report.faults or ["No wiring fault was found."]
    lines += report.blind_spots
    emit(report.to_json(), as_json, "\n".join(lines))
    if report.faults:
        note(
            "error: the wiring is not as its table says. Mend the cables or the table, then "
            "calibrate."
        )
        raise typer.Exit(HardwareError.exit_status)
