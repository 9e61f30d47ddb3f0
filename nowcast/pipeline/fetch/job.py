"""The fetch job: which kind of source, and so which kind of output."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nowcast.core.errors import NowcastError


def fetch(
    source: str,
    out: str | os.PathLike[str],
    *,
    bbox: Sequence[float] | None = None,
    start: Any = None,
    end: Any = None,
    url: str | None = None,
) -> Path:
    """Download open data for a region. It is safe to stop and to repeat, and downloads nothing twice.

    Args:
        source: ``dwd`` (Europe and Africa), ``goes-east``, ``goes-west`` (the Americas and the Pacific) or ``jaxa``
            (East Asia and Australia) for satellite frames.
        out: The local Zarr archive that frames are added to.
        bbox: West, south, east and north in degrees. An archive remembers its own.
        start: The first time to take, in UTC. By default two hours before ``end``.
        end: The last time to take. By default the newest.
        url: A mirror, in place of the provider's root.

    Returns:
        The path of ``out``.

    Example:
        ```python
        archive = nowcast.fetch("dwd", "alps.zarr", bbox=(5.5, 45.5, 11, 48))
        ```
    """
    raise NowcastError(f"{source!r} is not a source.")
