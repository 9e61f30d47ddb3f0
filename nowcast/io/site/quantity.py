"""What a column measures, and in which unit, from its name."""

import re

from nowcast.io.series import headers
from nowcast.io.site.options import SiteOptions

# The first that fits a name's words counts. The codes are those of MeteoSwiss, DWD and SURFRAD.
_KINDS = (
    ("plain", r"temp|humid|pressure|\b(dew|direction|dir|wdir|rh|t2m|tair|tamb|deg ?c|zenith|albedo|rain)\b|precip"),
    ("plain", r"\b(ir|net|netsolar|totalnet|long ?wave|bulb)\b"),
    ("plain", r"^(tre|tde|ure|pva|dkl|rre|oli|olo)\d\w{4}$|^(sd|ls|tt|rf|pp|dd) 10$"),
    ("tilted", r"^g[bdr]? [in]\b"),  # G(i) is on an inclined plane.
    ("speed", r"wind|\b(ws|wspd|gust|speed)\b|^(fkl|fu3|fve)\w{5}$|^ff 10$"),
    ("tilted", r"\b(poa|gti|gii|dni|dhi|bni|bhi|uw)\b|tilt|plane|inclin|direct|diffus|beam|^(ods|osr)\w{5}$|^ds 10$"),
)


def find_kind(name: str, options: SiteOptions) -> str:
    """One of ghi, tilted (any irradiance without a clear sky), power, speed and plain."""
    if options.quantity == "ghi":
        return "ghi"
    kind = _kind_by_name(name, options.units or "")
    if options.quantity is None:
        return kind or "ghi"
    return "tilted" if kind == "ghi" else kind or "plain"


def unit_text(name: str) -> str:
    found = re.search(r"[(\[]([^)\]]{1,12})[)\]]\s*$", name)
    return found[1].strip() if found else ""


def _kind_by_name(name: str, units: str) -> str | None:
    if headers.unit_of(units, "power"):
        return "power"
    if kind := next((kind for kind, pattern in _KINDS if re.search(pattern, headers.words(name))), None):
        return kind
    if headers.value_rank(name, "ghi") is not None or headers.unit_of(f"{name} {units}", "ghi"):
        return "ghi"
    if headers.value_rank(name, "power") is not None or headers.unit_of(name, "power"):
        return "power"
    unit = units or unit_text(name)
    if re.fullmatch("m/s|km/h|kn|mph", unit):
        return "speed"
    return "plain" if re.fullmatch(r"([°º]|deg)? ?[CF]|K|%|hPa|mbar|mm", unit) else None
