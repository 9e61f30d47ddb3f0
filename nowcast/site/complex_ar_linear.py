"""What the direct autoregressions on an index share: their order, their lags and their samples."""

import numpy as np
import pandas as pd
from pydantic import Field

from nowcast.site.base import State
from nowcast.site.complex_ar_order import cutoff_order
from nowcast.site.elm_inputs import with_constant
from nowcast.site.index import IndexMethod, index_of


class IndexAr(IndexMethod):
    """``order`` is the number of lags; without it, the partial autocorrelation chooses up to ``max_order``."""

    order: int | None = Field(default=None, ge=1, le=500)
    max_order: int = Field(default=24, ge=1, le=500)

    def choose_order(self, history: np.ndarray) -> int:
        return cutoff_order(history, self.max_order)

    def samples(self, frame: pd.DataFrame, horizon: int) -> tuple[State, np.ndarray, np.ndarray]:
        """The state of the index, and the design and target on the rows that can be fitted."""
        state = self.fit_index(frame)
        index = index_of(state, frame)
        state["order"] = np.array(self.order or self.choose_order(index[self.timeline(frame, horizon)[0]]))
        known = np.isfinite(index)
        return state, self.design(state, frame, horizon)[known], index[known]

    def design(self, state: State, frame: pd.DataFrame, horizon: int) -> np.ndarray:
        return with_constant(self.past(state, frame, horizon, range(int(state["order"]))) - state["mean"])
