"""Calibrated ensemble nowcasts of sunlight and PV power from satellite fields.

The names in ``__all__``, here and in the subpackages that define one, are the public interface.
"""

from typing import TYPE_CHECKING

from nowcast.core.errors import NowcastError, NowcastWarning
from nowcast.core.lazy import lazy_exports

if TYPE_CHECKING:
    from nowcast.io.fields import open_fields
    from nowcast.io.forecast_store import open_forecast
    from nowcast.pipeline.batch import forecast_batch
    from nowcast.pipeline.bench import bench
    from nowcast.pipeline.calibrate import calibrate
    from nowcast.pipeline.compare import compare
    from nowcast.pipeline.demo import demo
    from nowcast.pipeline.evaluate import evaluate
    from nowcast.pipeline.export import export
    from nowcast.pipeline.forecast import forecast
    from nowcast.pipeline.horizon import horizon
    from nowcast.pipeline.ingest import ingest
    from nowcast.pipeline.inspect import inspect
    from nowcast.pipeline.synthetic import synthetic_fields, synthetic_stations
    from nowcast.pipeline.synthetic_power import synthetic_production
    from nowcast.pipeline.train import train
    from nowcast.pipeline.tune import tune
    from nowcast.pipeline.watch import watch

__version__ = "0.1.0"
__all__ = [
    "NowcastError",
    "NowcastWarning",
    "bench",
    "calibrate",
    "compare",
    "demo",
    "evaluate",
    "export",
    "forecast",
    "forecast_batch",
    "horizon",
    "ingest",
    "inspect",
    "open_fields",
    "open_forecast",
    "synthetic_fields",
    "synthetic_production",
    "synthetic_stations",
    "train",
    "tune",
    "watch",
]

__getattr__ = lazy_exports(
    __name__,
    bench="pipeline.bench",
    calibrate="pipeline.calibrate",
    compare="pipeline.compare",
    demo="pipeline.demo",
    evaluate="pipeline.evaluate",
    export="pipeline.export",
    forecast="pipeline.forecast",
    forecast_batch="pipeline.batch",
    horizon="pipeline.horizon",
    ingest="pipeline.ingest",
    inspect="pipeline.inspect",
    open_fields="io.fields",
    open_forecast="io.forecast_store",
    synthetic_fields="pipeline.synthetic",
    synthetic_production="pipeline.synthetic_power",
    synthetic_stations="pipeline.synthetic",
    train="pipeline.train",
    tune="pipeline.tune",
    watch="pipeline.watch",
)
