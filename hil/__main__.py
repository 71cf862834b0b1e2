"""The `hil` command, also as `python -m hil`."""

import sys
from pathlib import Path

from hil._packages import require_own_packages

_BAD_INPUT_STATUS = 2


def main() -> None:
    # `python -m` puts the working folder first, and the command needs nothing from there.
    if sys.path and Path(sys.path[0]) == Path.cwd() != Path(__file__).resolve().parent.parent:
        del sys.path[0]
    try:
        require_own_packages("hil.cli")
    except ImportError as error:
        sys.stderr.write(f"error: {error}\n")
        sys.exit(_BAD_INPUT_STATUS)
    from hil.cli.main import main as run_command

    run_command()


if __name__ == "__main__":
    main()
