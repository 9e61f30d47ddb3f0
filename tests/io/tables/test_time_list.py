import pandas as pd
import pytest

from nowcast import NowcastError
from nowcast.io.tables.time_list import read_times


@pytest.mark.parametrize(
    "text",
    [
        "2026-02-19T13:00Z\n2026-03-01T04:30Z",
        '# cases\ninit_time\n\n"2026-02-19 13:00:00",\n  2026-03-01t04:30z  # dawn\n',
        "2026-02-19T21:00+08:00\n2026-03-01 04:30 UTC",
        "19.02.2026 13:00\n01.03.2026 04:30",
        "2/19/2026 1:00 PM\n3/1/2026 4:30 AM",
        "Feb 19, 2026 13:00\n1 March 2026 06:30 +02:00",
        "2026/02/19 13:00\n20260301T0430",
        "2026-02-19 15:00 UTC+02:00\n2026-02-28 23:30 GMT-0500",
    ],
)
def test_spellings_give_the_same_times(tmp_path, text):
    (tmp_path / "t").write_text(text)
    expected = pd.DatetimeIndex(["2026-02-19 13:00", "2026-03-01 04:30"], dtype="datetime64[ns]")
    pd.testing.assert_index_equal(read_times(tmp_path / "t"), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time\n01/02/2026 10:00", "line 2: day and month"),
        ("13/02/2026 10:00\n02/13/2026 10:00", "day and month"),
        ("2026-02-30T10:00Z\n2026-02-19T10:00Z", "line 1"),
        ("x2026-02-18\n2026-02-19", "line 1"),
        ("2026-02-19T10:00Z\nnow", "line 2"),
        ("2026-02-19 10:00 CET", "line 1"),
        ("10:00", "line 1"),
        ("# none\n", "no times"),
    ],
)
def test_doubt_is_refused(tmp_path, text, cause):
    (tmp_path / "t").write_text(text)
    with pytest.raises(NowcastError, match=cause):
        read_times(tmp_path / "t")
