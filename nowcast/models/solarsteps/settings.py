"""The settings of SolarSTEPS."""

from pydantic import Field, PositiveFloat

from nowcast.models.base import Configured


class StepsSettings(Configured):
    """Spreads are in normal scores and rates per hour. evaluate/tune_solarsteps.py fits the defaults."""

    line_share: float = Field(default=0.42, gt=0, le=1)  # Of a normal line in the map between index and scores.
    # Smallest spread, in index per normal score, so that a uniform sky still gets an ensemble.
    least_slope: PositiveFloat = 0.028
    rate_at_10km: PositiveFloat = 0.76  # The usual decay of features of that size...
    rate_slope: PositiveFloat = 0.32  # ...and its power law in size.
    rate_trust: float = Field(default=0.89, ge=0, le=1)  # Weight of the measured decay against the usual one.
    decay_shape: PositiveFloat = 1.5  # 1 is exponential decay.
    trend: float = Field(default=0.74, ge=0)  # How much of the recent large-scale change goes on...
    trend_hours: PositiveFloat = 1.9  # ...and for how long.
    contrast_weight: PositiveFloat = 0.79  # Variance per unit of local contrast that has faded.
    change_weight: PositiveFloat = 0.16  # Variance per unit of recent local change, each step.
    local_km: PositiveFloat = 8.0  # How local those two are.
    inflow_km: PositiveFloat = 58.0  # How far past the edge the sky resembles the edge.
    inflow_variance: PositiveFloat = 0.51  # Added where nothing was seen.
    drift: PositiveFloat = 0.079  # Large-scale growth and decay after an hour, which is what makes totals uncertain...
    drift_weight: PositiveFloat = 0.3  # ...what the recent large-scale change adds to its variance...
    drift_growth: PositiveFloat = 1.5  # ...the power law of its variance in lead time...
    drift_km: PositiveFloat = 120.0  # ...and its length scale.
    softening: float = Field(default=0.6, ge=0)  # Tilts the noise to large scales: a wrong wind moves whole clouds.
