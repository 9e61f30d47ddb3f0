"""The fitted model that users hold."""

from typing import Self, Unpack

import pandas as pd

from nowcast.core.errors import NowcastError
from nowcast.core.quantiles import Quantiles
from nowcast.core.times import show_duration
from nowcast.io.files.output import atomic_output
from nowcast.io.files.text import StrPath
from nowcast.io.site import SiteKeywords, SiteSource, given_keywords
from nowcast.io.stores.site import read_site_model, write_site_model
from nowcast.site.fitted import Fitted, forecast_frame, in_utc, read_like_fit
from nowcast.site.methods.registry import load_method
from nowcast.site.request import parse_quantiles


class SiteModel:
    """A method fitted to one site. It remembers how its file was read, and reads later ones alike.

    Get one from :func:`nowcast.site.fit` or :meth:`load`.
    """

    _fitted: Fitted

    def __init__(self, *_: object, **__: object) -> None:
        raise NowcastError("A SiteModel is not made directly. Call nowcast.site.fit(...) or SiteModel.load(folder).")

    @classmethod
    def _of(cls, fitted: Fitted) -> Self:
        model = cls.__new__(cls)
        model._fitted = fitted
        return model

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """The model in a folder that :meth:`save` or ``nowcast site fit`` wrote."""
        info, states = read_site_model(path)
        return cls._of(Fitted(info, load_method(info.model, info.settings), states))

    @property
    def name(self) -> str:
        """The method's, such as ``best``."""
        return self._fitted.info.model

    @property
    def horizons(self) -> list[pd.Timedelta]:
        """How far ahead it forecasts, shortest first."""
        info = self._fitted.info
        return [info.step * steps for steps in info.horizon_steps]

    def predict(
        self, data: SiteSource, *, quantiles: Quantiles | None = None, **reading: Unpack[SiteKeywords]
    ) -> pd.DataFrame:
        """A forecast of every stamp of ``data`` at each horizon, from the values at least that much older.

        The columns are ``valid_time`` (UTC), ``lead_time``, ``model``, ``value`` and the quantiles, in the units of
        the fit. ``data`` is read as the fit's was, but for the keywords of :func:`nowcast.site.fit` in ``reading``.
        """
        levels, given = parse_quantiles(quantiles), given_keywords(reading, self.predict)
        return in_utc(forecast_frame(self._fitted, read_like_fit(self._fitted.info, data, given), levels))

    def save(self, out: StrPath, *, overwrite: bool = False) -> None:
        """Write the folder that :meth:`load` and ``nowcast site forecast`` read."""
        with atomic_output(out, overwrite=overwrite) as partial:
            write_site_model(partial, self._fitted.info, self._fitted.states)

    def __repr__(self) -> str:
        first, last = self._fitted.info.training_period
        return f"SiteModel({self.name} for {', '.join(map(show_duration, self.horizons))}, fitted on {first} to {last})"
