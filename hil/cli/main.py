"""The `hil` command."""

import io
import logging
import os
import sys
from typing import Annotated

import typer

from drivers.support.errors import HilError, InputError
from drivers.support.interrupts import unwinding_on_termination
from drivers.support.trace import TRACE
from hil import __version__
from hil.cli import (
    calibrate,
    demo,
    doctor,
    emulate,
    experiments,
    init,
    locate,
    measure,
    options,
    select,
    track,
    view,
)
from hil.cli.heap import keep_freed_memory

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    init.init,
    emulate.emulate,
    doctor.doctor,
    calibrate.calibrate,
    measure.run,
    track.track,
    view.view,
    measure.estimate,
    locate.locate,
    select.select,
    experiments.campaign,
    experiments.reproduce,
):
    app.command(short_help=command.__doc__)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"hil {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Angle of arrival on switched antenna arrays.

    Exit status: 0 done, 2 bad input, 3 hardware fault, 4 nothing measurable.
    """


def main(arguments: list[str] | None = None) -> None:
    keep_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a console without ° must not end a run
    # The matrices here are small, and threads would only add latency.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.getLogger("hil").handlers = [warnings := logging.StreamHandler()]
    warnings.setLevel(logging.WARNING)
    try:
        with unwinding_on_termination():
            app(arguments, prog_name="hil")
    except (HilError, OSError) as error:
        TRACE.debug("error: %s", error)
        print(f"error: {error}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", InputError.exit_status))
    except MemoryError as error:
        print(
            f"error: out of memory. {error} Take fewer samples or elements at once.",
            file=sys.stderr,
        )
        sys.exit(InputError.exit_status)
    finally:
        options.until_exit.close()
