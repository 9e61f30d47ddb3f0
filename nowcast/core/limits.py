"""The largest requests that are accepted, and the check against the machine's memory."""


def show_bytes(size: float) -> str:
    """A size in decimal units, to three figures: ``5.7 GB``."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} PB"
