"""The test rows of a power fit, ``test.parquet``, read without holding a fleet's worth in memory."""

from collections.abc import Iterator

import pandas as pd
import pyarrow.parquet as pq

from nowcast.io.files.text import StrPath

_ROWS_AT_ONCE = 500_000


def iter_held_out(path: StrPath) -> Iterator[pd.DataFrame]:
    """Batches of ``station`` (categorical), ``power`` and ``predicted``."""
    with pq.ParquetFile(path) as file:
        if not file.metadata.num_rows:
            return
    with pq.ParquetFile(path, read_dictionary=["station"], pre_buffer=False) as file:
        for batch in file.iter_batches(_ROWS_AT_ONCE, columns=["station", "power", "predicted"]):
            yield batch.to_pandas().astype({"station": "category"})


def read_held_out(path: StrPath, station: str) -> pd.DataFrame:
    """One station's ``power``, ``predicted`` and ``ghi``, indexed by naive UTC time."""
    rows = pq.read_table(path, filters=[("station", "==", station)], partitioning=None).to_pandas(ignore_metadata=True)
    times = pd.DatetimeIndex(pd.to_datetime(rows["time"], utc=True)).tz_convert(None).as_unit("ns")
    return rows.reindex(columns=["power", "predicted", "ghi"]).astype(float).set_axis(times).sort_index()
