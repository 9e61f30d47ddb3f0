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

    Example:
        ```python
        ghi = nowcast.synthetic_fields(days=40, cadence="1h", shape=(2, 2))["ghi"][:, 0, 0].to_series()
        model = nowcast.site.fit(ghi, "cliper", horizons="1h,2h", lat=48, lon=2)
        every_stamp = model.predict(ghi)
        model.save("model")
        model = nowcast.site.SiteModel.load("model")
        ```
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
        """Open a saved model.

        Args:
            path: The folder that :meth:`save` or ``nowcast site fit`` wrote.

        Returns:
            The model.
        """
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
        """Forecast every stamp of ``data`` at each horizon, from the values at least that much older.

        Args:
            data: A file, Series or DataFrame of measurements.
            quantiles: Levels between 0 and 1; by default 0.05, the tenths and 0.95.
            **reading: The keywords of :func:`nowcast.site.fit`, where ``data`` is to be read otherwise than in it.

        Returns:
            ``valid_time`` (UTC), ``lead_time``, ``model``, ``value`` and the quantiles, in the units of the fit.
        """
        levels, given = parse_quantiles(quantiles), given_keywords(reading, self.predict)
        return in_utc(forecast_frame(self._fitted, read_like_fit(self._fitted.info, data, given), levels))

    def save(self, out: StrPath, *, overwrite: bool = False) -> None:
        """Write the folder that :meth:`load` and ``nowcast site forecast`` read.

        Args:
            out: The folder.
            overwrite: Replace ``out`` if it exists.
        """
        with atomic_output(out, overwrite=overwrite) as partial:
            write_site_model(partial, self._fitted.info, self._fitted.states)

    def __repr__(self) -> str:
        first, last = self._fitted.info.training_period
        return f"SiteModel({self.name} for {', '.join(map(show_duration, self.horizons))}, fitted on {first} to {last})"
