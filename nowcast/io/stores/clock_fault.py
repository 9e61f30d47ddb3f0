"""What a folder of power models keeps of a meter's mended clock."""

import re
from typing import Literal

import pandas as pd
from pydantic import BaseModel, FiniteFloat


class ClockFault(BaseModel, frozen=True):
    """How a meter's stamps differ from UTC."""

    minutes_ahead: FiniteFloat = 0.0  # All year.
    summer_zone: str | None = None  # They change by an hour on this zone's dates of daylight saving.
    summer_sign: Literal[1, -1] = 1  # -1 where a steady clock was read as one that changes.


def fault_in_version_1(message: str) -> ClockFault | None:
    """Version 1 kept only the fit's message, in these words."""
    if "were mended" not in message:
        return None
    minutes = 0.0
    if offset := re.search(r"is (\w+) (ahead of|behind) the sun", message):
        minutes = pd.Timedelta(offset[1]).total_seconds() / (-60 if offset[2] == "behind" else 60)
    rule = re.search(r"same dates as ([\w/]+)", message)
    sign = -1 if "keeps no daylight saving" in message else 1
    return ClockFault.model_validate({"minutes_ahead": minutes, "summer_zone": rule and rule[1], "summer_sign": sign})
