"""Our own forecaster for one site; models/site-best/README.md explains it."""

from nowcast.site.methods.best.method import Best

__all__ = ["Best"]
