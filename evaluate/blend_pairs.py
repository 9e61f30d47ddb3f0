"""The blend on real pairs of IFS HRES and SURFRAD, fitted on 2017 to 2019: RMSE in 2020, in W m-2."""

import numpy as np
import pandas as pd
import torch
from reference import DATA, print_table, require

from nowcast.models.blending.fit import Sample, fit_blend
from nowcast.models.blending.weights import combine

STATIONS = ["bon", "dra", "fpk", "psu", "tbl"]


def score(station: str, hours: int) -> dict[str, float]:
    table = pd.read_csv(DATA / f"nwp/paired/hres_{station}.csv.gz", index_col=0, parse_dates=True).asfreq("h")
    clear = table["rest2"].where((table["zen"] < 85) & (table["rest2"] > 10))
    index, nwp = table["ghi"] / clear, table["ssrd"] / clear
    train, last = table.index.year < 2020, index.shift(hours)
    usable = index.notna() & nwp.notna()

    mean, correlation = index[train].mean(), index[train].corr(last[train])
    filled = last.fillna(mean)
    cliper = mean + correlation * (filled - mean)

    def sample(rows: pd.Series) -> Sample:
        first, second, *rest = (c[rows].to_numpy(np.float32) for c in (cliper, nwp, index, clear, last.isna()))
        return Sample(first[None], second[None], *rest)

    terms, alone = fit_blend(sample(usable & train))
    test = sample(usable & ~train)
    blend = combine(torch.tensor(test.first), torch.tensor(test.second), terms, torch.tensor(test.blind), alone)
    forecasts = {"CLIPER": test.first, "HRES": test.second, "Blend": blend.numpy()}
    return {name: float(np.sqrt(np.mean(((k - test.observed) * test.clear) ** 2))) for name, k in forecasts.items()}


if __name__ == "__main__":
    require(DATA / "nwp/paired")
    rows = [
        [f"{hours} h", *(" / ".join(f"{rmse:.1f}" for rmse in score(station, hours).values()) for station in STATIONS)]
        for hours in range(1, 7)
    ]
    print("CLIPER / HRES / blend\n")
    print_table(pd.DataFrame(rows, columns=["Lead", *STATIONS]))
