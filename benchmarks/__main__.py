"""python -m benchmarks [NAME...]: exits with 1 if a target is missed."""

import importlib
import os
import sys
import tempfile
from pathlib import Path

NAMES = (
    "rate",
    "accuracy",
    "air_time",
    "calibrated",
    "coupling",
    "antennas",
    "measured",
    "wiring",
    "position",
    "turntable",
    "interference",
    "several",
    "rooms",
    "walls",
    "speed",
    "scale",
    "soak",
)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        print(f"no benchmark {min(unknown)}; choose from {', '.join(NAMES)}", file=sys.stderr)
        return 2
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    missed = 0
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["HIL_CACHE_DIR"] = f"{scratch}/cache"
        for name in names or NAMES:
            print(f"\n== {name}", flush=True)
            for text, met in importlib.import_module(f"benchmarks.{name}").run(Path(scratch)):
                print(f"{ {True: 'met', False: 'MISSED', None: ''}[met]:<7}{text}", flush=True)
                missed += met is False
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
