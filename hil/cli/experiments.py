"""`hil campaign` and `hil reproduce`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli import options
from hil.cli.output import announce, emit, note, operator_for, progress_bar, wait_for_operator

if TYPE_CHECKING:
    from drivers.array.geometry import Direction


def campaign(
    file: Annotated[Path, typer.Argument(help="The campaign file.", show_default=False)],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="[default: NAME-results, beside the file]"
        ),
    ] = None,
    workers: options.Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="tcp://HOST:PORT", help="Run on this Dask cluster.")
    ] = None,
    redo: Annotated[
        list[str] | None, typer.Option(metavar="AZ,POLAR", help="Measure this position again.")
    ] = None,
    trace: options.Trace = None,
    as_json: options.Json = False,
) -> None:
    """Run or resume a sweep, and write its CSV and HTML report."""
    from hil.experiments.campaign.plan import load_campaign
    from hil.experiments.campaign.runner import run_campaign

    if (plan := load_campaign(file)).settings.backend == "hardware":
        announce(plan.rig)
    operator = operator_for(plan.rig)
    try:
        with progress_bar("trials", is_prompting=operator is not None) as progress:
            outcome = run_campaign(
                file,
                output,
                workers=workers,
                place_source=_ask_for,
                positioner=operator,
                progress=progress,
                scheduler=scheduler,
                redo=[options.parse_direction(text) for text in redo or ()],
            )
    except KeyboardInterrupt:
        note("Stopped. The finished trials are saved; run the same command to resume.")
        raise
    facts = {
        "csv": str(outcome.csv),
        "report": str(outcome.report),
        "trials": outcome.trials,
        "resumed": outcome.resumed,
    }
    earlier = f", {outcome.resumed} of them from an earlier run" if outcome.resumed else ""
    emit(
        facts,
        as_json,
        f"{outcome.trials} trials{earlier}\ntable   {outcome.csv}\nreport  {outcome.report}",
    )


def _ask_for(source: "Direction") -> None:
    wait_for_operator(f"Place the source at {source}")


def reproduce(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR")] = Path("figures"),
    trials: Annotated[int, typer.Option(help="Monte Carlo trials a point.")] = 400,
    workers: options.Workers = None,
    as_json: options.Json = False,
) -> None:
    """Draw the paper's numerical figures with this package's own code."""
    from hil.experiments.paper import figures

    with progress_bar("Monte Carlo batches") as progress:
        numbers = figures.reproduce(output, trials=trials, workers=workers, progress=progress)
    emit(numbers, as_json, f"Wrote the figures and numbers.json to {output}")
