"""Keep an acquisition's working memory between one and the next."""

import numpy as np

_KEPT_BYTES = 16 << 20  # more than its arrays need, and under glibc's limit of 32 MiB for this


def keep_freed_memory() -> None:
    """glibc gives freed memory back unless it has seen a larger block freed, so show it one.

    Faulting those pages in again costs about 7% of a sequenced acquisition.
    """
    np.empty(_KEPT_BYTES, np.uint8)
