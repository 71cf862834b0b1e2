"""The released code, from this clone's history."""

import subprocess
from pathlib import Path

RELEASE = "cdb5d46"
ROOT = Path(__file__).resolve().parent.parent


def released_tree(scratch: Path) -> Path | None:
    """None in a clone that does not hold it."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, timeout=60)
    if archive.returncode:
        return None
    (tree := scratch / RELEASE).mkdir(exist_ok=True)
    subprocess.run(["tar", "-x"], cwd=tree, input=archive.stdout, check=True, timeout=60)
    return tree
