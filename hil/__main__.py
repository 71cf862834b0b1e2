"""The `hil` command, also as `python -m hil`."""

import sys
from pathlib import Path

from hil._packages import require_own_packages

_BAD_INPUT_STATUS = 2


def main() -> None:
    if sys.path and Path(sys.path[0]) == Path.cwd():
        try:
            require_own_packages("hil.cli")
        except ImportError:
            del sys.path[0]  # `python -m` put the working folder first; the command can do without
    try:
        require_own_packages("hil.cli")
    except ImportError as error:
        sys.stderr.write(f"error: {error}\n")
        sys.exit(_BAD_INPUT_STATUS)
    from hil.cli.main import main as run_command

    run_command()


if __name__ == "__main__":
    main()
