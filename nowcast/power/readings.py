"""What the meters' latest readings tell of the power to come."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

# The past that is asked for: rows of the fields' cadence, or of the meters' interval where that is longer. Rows older
# than DETAIL may be thinned or averaged to one in COARSE.
HISTORY, DETAIL, COARSE = pd.Timedelta("3D"), pd.Timedelta("3h"), pd.Timedelta("1h")


@dataclass(frozen=True)
class Recent:
    """The recent past of a fleet, as one forecast may know it. Rows may come in any order and at any spacing.

    Attributes:
        ages: Hours from each row's middle to the init time; negative for a row that is newer than it.
        measured: The readings in kW on (row, station), NaN where unknown.
        implied: The power in kW that the observed frames imply, likewise. For a row that is newer than the newest
            frame, it is the mean of the forecast's members, without the conversion's error.
    """

    ages: np.ndarray
    measured: np.ndarray
    implied: np.ndarray
