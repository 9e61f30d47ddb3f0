"""Forecasts for one site, from its own measurements."""

from typing import TYPE_CHECKING

from nowcast.core.lazy import lazy_exports

if TYPE_CHECKING:
    from nowcast.pipeline.site import fit, forecast
    from nowcast.pipeline.site_benchmark import benchmark
    from nowcast.site.model import SiteModel

__all__ = ["SiteModel", "benchmark", "fit", "forecast"]

__getattr__ = lazy_exports(
    __name__,
    SiteModel="site.model",
    benchmark="pipeline.site_benchmark",
    fit="pipeline.site",
    forecast="pipeline.site",
)
