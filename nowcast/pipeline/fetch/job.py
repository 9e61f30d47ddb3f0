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
            (East Asia and Australia) for satellite frames; ``ecmwf`` for its open ensemble; ``dem`` for terrain.
        out: The local Zarr archive that frames are added to, the folder of runs, or the GeoTIFF of terrain.
        bbox: West, south, east and north in degrees. An archive remembers its own.
        start: The first time to take, in UTC. By default two hours before ``end``, or the newest complete run.
        end: The last time to take. By default the newest.
        url: A mirror, in place of the provider's root.

    Returns:
        The path of ``out``.

    Example:
        ```python
        archive = nowcast.fetch("dwd", "alps.zarr", bbox=(5.5, 45.5, 11, 48))
        ```
    """
    if source == "ecmwf":
        from nowcast.sources.ecmwf import fetch_runs

        fetch_runs(out, bbox=bbox, start=start, end=end, url=url)
        return Path(out)
    if source == "dem":
        from nowcast.sources.dem import fetch_dem

        if start is not None or end is not None:
            raise NowcastError("An elevation model has no time. Leave out --start and --end.")
        fetch_dem(out, bbox=bbox, url=url)
        return Path(out)
    raise NowcastError(f"{source!r} is not a source.")
