"""The scan delay of a set of files: as recorded, or as their product is known to have it."""

import numpy as np

from nowcast.core.errors import warn
from nowcast.io.fields.parts import Part
from nowcast.solar.scan import NO_DELAY

# GOES stamps the middle of its scan, and no source settles when Himawari's reaches a pixel.
_IMAGER_OF = {"sarah": "seviri", "lsasaf": "seviri", "dwd-v3": "seviri", "knmi": "seviri", "dwd-v4": "fci"}
_FIRST_SEVIRI = np.datetime64("2006-01-01")  # SARAH comes from MVIRI before it, whose scan is slower.


def common_delay(parts: list[Part], label: str) -> str:
    """What this package recorded, else the product's. A mean over an interval is no single scan, and has none."""
    stated = {part.scan_delay: part.name for part in parts if part.scan_delay}
    if not stated and label == "instant":
        stated = {imager: part.name for part in parts if (imager := _imager(part))}
    delay = next(iter(stated), NO_DELAY)
    if len(stated) > 1:
        claims = ", ".join(f"{other} in {name}" for other, name in stated.items())
        warn(f"The scan delays differ: {claims}. {delay} is used for all the files; --scan-delay chooses another.")
    return delay


def _imager(part: Part) -> str | None:
    return None if (part.stamps < _FIRST_SEVIRI).any() else _IMAGER_OF.get(part.product or "")
