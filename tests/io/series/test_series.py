import logging
import pickle

import numpy as np
import pandas as pd
import pytest

from nowcast.core.errors import NowcastError, NowcastWarning
from nowcast.io.series import ReadOptions, read_series, spool_series, store
from nowcast.io.tables import files

IDS = ["007", "NA", "../a/b", "=x"]
ROWS = 120  # More than a small chunk.


@pytest.fixture
def read(tmp_path):
    def run(text, values=("power",), stations=None, **options):
        (tmp_path / "one.csv").write_text(text)
        return read_series(tmp_path / "one.csv", values, ReadOptions(**options), stations=stations)

    return run


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(files, "CHUNK_CELLS", 1)
    monkeypatch.setattr(store, "_BUFFER_ROWS", 300)


def lone(source, values=("power",), **options):
    return read_series(source, values, ReadOptions(**options), stations=["s"]).read("s")


def fleet():
    times = pd.date_range("2024-01-12", periods=ROWS, freq="15min", name="time", unit="ns")
    return pd.DataFrame(np.random.default_rng(0).uniform(0, 50, (ROWS, 4)).round(2), times, IDS)


@pytest.mark.parametrize("shape", ["long", "wide"])
@pytest.mark.parametrize("kind", ["csv", "german", "parquet", "xlsx", "frame"])
def test_every_shape_and_format_gives_the_same(tmp_path, small_chunks, shape, kind):
    truth, source = fleet(), tmp_path / "table"
    table = truth.reset_index().iloc[::-1]
    table = table.melt("time", var_name="Station ID", value_name="Power") if shape == "long" else table
    if kind == "frame":
        source = table
    elif kind == "german":
        table.to_csv(source, index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", encoding="utf-16")
    elif kind == "xlsx":
        table.to_excel(source := tmp_path / "t.xlsx", index=False, startrow=2)
    else:
        getattr(table, f"to_{kind}")(source, index=False)
    spooled = pickle.loads(pickle.dumps(spool_series(source, ("power", "ghi"), None, tmp_path / "s", stations=IDS)))
    for records in (spooled, read_series(source, ("power", "ghi"))):
        assert (records.stations, records.columns, records.label) == (IDS, ["power"], None)
        for station in IDS:
            frame = records.read(station)
            pd.testing.assert_series_equal(frame["power"], truth[station], check_names=False, check_freq=False)
            assert frame.attrs["interval"] == pd.Timedelta("15min")
    assert {file.stem for file in (tmp_path / "s").glob("*/*")} == set("0123")


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%dT%H:%M:%S.000Z", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%d-%b-%Y %H:%M", "%B %d, %Y %I:%M%p"),
        *("%Y%m%d%H%M", "%Y%m%d:%H%M", "%a, %d %b %Y %H:%M:%S GMT", "%Y/%m/%d %H.%M", "%d/%m/%Y,%H:%M"),
        *("%Y-%m-%d,%H%M", "%Y%m%d,%H:%M"),
    ],
)
def test_spellings_of_time(read, spelling):
    times = pd.date_range("2024-03-12 22:30", periods=30, freq="30min")
    split = ",%H" in spelling
    rows = [f"{time:{spelling}}".replace(",", ";" if split else ",") + ";1" for time in times]
    records = read("\n".join(["date;time;power" if split else "time;power", *rows]))
    assert records.read("one").index.tolist() == times.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "time,power\n45292.95833,1\n45293,2",
        "time,power\n1704150000,1\n1704153600,2",
        "time,power\n1704150000000,1\n1704153600000,2",
        "time,power\n2024-01-01 23:00,1\n2024-01-01 24:00,2\nTotal,3\nExported on 2024-02-01",
        "date,hour,power\n2024-01-01,23,1\n2024-01-01,24,2\n,,3",
        "date,time,power\n2024-01-01,23:00 - 24:00,1\n2024-01-02,00:00 - 01:00,2",
        "Year,Month,Day,Hour,Minute,power\n2024,1,1,23,0,1\n2024,1,2,0,0,2",
        "time,power\n2024-01-02 00:00+01:00,1\n2024-01-01 19:00 -0500,2",
        "time,utc_offset,power\n2024-01-02 00:00,+01:00,1\n2024-01-02 02:00,+02:00,2",
        "Time (UTC+1),power\n2024-01-02 00:00,1\n2024-01-02 01:00,2",
        "Roof\nFrom,2024-01-01\n,AC power\nDD/MM/YYYY hh:mm,[W]\n01/01/2024 23:00,1000\n02/01/2024 00:00,2000",
        "id,time,value,unit\n1,2024-01-01 23:00,0.001,MW\n2,2024-01-02 00:00,0.002,MW",
    ],
)
def test_ways_to_write_two_rows(read, text):
    assert read(text).read("one")["power"].to_dict() == {
        pd.Timestamp("2024-01-01 23:00"): 1,
        pd.Timestamp("2024-01-02"): 2,
    }


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        ("time,power\n01/02/2024 10:00,1\n01/02/2024 11:00,1", "--date-order"),
        ("time,power\n13/02/2024 10:00,1\n14/02/2024 10:00,1\n02/15/2024 11:00,1", "line 4.*--date-order"),
        ("Local time,power\n2024-01-01 10:00,1\n2024-01-01 11:00,1", "--timezone"),
        ("time,power\n2024-01-01 10:00 CST,1\n2024-01-01 11:00 CST,1", "--timezone"),
        ("time,production\n2024-01-01 10:00,1\n2024-01-01 11:00,1", "--power-units"),
        ("time,power (%)\n2024-01-01 10:00,1\n2024-01-01 11:00,1", "--power-units"),
        ("All values in Wh\ntime,a,b\n2024-01-01 10:00,1,1\n2024-01-01 11:00,1,1", "--power-units"),
        ("time;power\n2024-01-01 10:00;1,234\n2024-01-01 11:00;1", "--decimal"),
        ("time,temperature\n2024-01-01 10:00,1\n2024-01-01 11:00,1", "--column"),
        ("time,power 1,power 2\n2024-01-01 10:00,1,2\n2024-01-01 11:00,1,2", "--column"),
        ("n,power\n1,1\n2,1", "--time-column"),
    ],
)
def test_what_cannot_be_told_names_its_flag(read, text, flag):
    with pytest.raises(NowcastError, match=flag):
        read(text)


def test_defaults_are_noted(read, caplog):
    with caplog.at_level(logging.INFO, "nowcast"):
        read("time,power\n2024-01-01 10:00,1\n2024-01-01 11:00,1")
    assert "read as UTC" in caplog.text
    assert "read as kW" in caplog.text


@pytest.mark.parametrize("zone", ["Europe/Zurich", "America/Denver", "Australia/Sydney"])
@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("style", ["start", "end", "newest first", "sorted"])
def test_a_year_of_clock_times_comes_back_to_utc(zone, step, style):
    utc = pd.date_range("2023-01-01", "2024-01-01", freq=step, unit="ns")
    shift = pd.Timedelta(step if style == "end" else 0)
    clock = (utc - shift).tz_localize("UTC").tz_convert(zone).tz_localize(None) + shift
    table = pd.DataFrame({"time": clock, "power": np.arange(len(utc), dtype=float)})
    table = table[::-1] if style == "newest first" else table
    table = table.sort_values("time", kind="stable") if style == "sorted" else table
    frame = lone(table, timezone=zone, units="kW")
    assert frame.index.equals(utc)
    assert (frame["power"] == np.arange(len(utc))).all()
    for part in (table[: len(utc) // 2], table[len(utc) // 2 :]):
        with pytest.raises(NowcastError, match=r"an hour on 2023.*--timezone"):
            lone(part)


def test_an_autumn_hour_written_once_is_summer_time_and_an_offset_wins(read):
    text = "time,power\n2023-10-29 01:00,1\n2023-10-29 02:00,2\n2023-10-29 03:00,3\n2023-10-29 03:00Z,4"
    assert read(text, timezone="Europe/Zurich").read("one").index.hour.tolist() == [23, 0, 2, 3]


def test_repeats_and_missing_codes(read):
    cells = [(0, 1), (0, 1), (1, 2), (1, 3), (2, -9999), (3, "n/a"), (4, -0.5), (5, "#DIV/0!")]
    frame = read("time,power\n" + "\n".join(f"2024-01-01 0{hour}:00,{value}" for hour, value in cells)).read("one")
    np.testing.assert_array_equal(frame["power"], [1, np.nan, np.nan, np.nan, -0.5, np.nan])
    assert frame.attrs["repeated"] == 2


def test_energy_and_running_counts_become_power():
    times = pd.date_range("2024-06-01", periods=288, freq="15min")
    power = np.maximum(-4 * np.cos(np.arange(288) / 96 * 2 * np.pi), 0).round(3)
    energy = pd.Series(power * 250)
    for written in (energy, 5e6 + energy.cumsum(), energy.groupby(times.day).cumsum()):
        frame = lone(pd.DataFrame({"time": times, "Yield (Wh)": written}))
        assert frame["power"].isna().sum() <= 3
        np.testing.assert_allclose(frame["power"].fillna(0), power, atol=1e-9)
    dropout = (5e6 + energy.cumsum()).mask(energy.index == 50, 0)
    records = read_series(pd.DataFrame({"time": times, "energy_wh": dropout}), ("power",))
    assert records.label == "end"
    assert records.read("series")["power"].max() == pytest.approx(4)


@pytest.mark.parametrize("daily", [False, True])
def test_a_running_count_headed_as_power_is_refused_until_its_unit_is_given(daily):
    times = pd.date_range("2024-06-01", periods=288, freq="15min")
    power = pd.Series(np.maximum(-4 * np.cos(np.arange(288) / 96 * 2 * np.pi), 0))
    count = (power / 4).groupby(times.day).cumsum() if daily else 900 + (power / 4).cumsum()
    table = pd.DataFrame({"time": times, "power": count})
    with pytest.raises(NowcastError, match=r"running count.*--power-units kWh"):
        lone(table)
    np.testing.assert_allclose(lone(table, units="kWh")["power"].fillna(0), power, atol=1e-9)
    np.testing.assert_allclose(lone(table, units="kW")["power"], count)


def test_energy_follows_a_change_of_interval():
    times = pd.date_range("2024-06-01", periods=48, freq="h").append(
        pd.date_range("2024-06-03", periods=99, freq="15min")
    )
    power = np.random.default_rng(1).uniform(1, 2, len(times))
    table = pd.DataFrame({"Interval end": times, "kWh": power * np.where(times <= "2024-06-03", 1, 0.25)})
    np.testing.assert_allclose(lone(table)["power"], power)
    assert read_series(table, ("power",)).label == "end"


@pytest.mark.parametrize(("name", "value"), [("GHI", 600), ("ghi (Wh/m²)", 100), ("Global radiation [J cm-2]", 36)])
def test_irradiance_units(name, value):
    table = pd.DataFrame({"time": pd.date_range("2024", periods=3, freq="10min"), name: value, "Temp (C)": -3})
    assert lone(table, ("ghi", "temp", "wind")).iloc[1].to_dict() == pytest.approx({"ghi": 600, "temp": -3})


def test_a_late_row_settles_date_order_and_decimal_mark_for_the_whole_file(read, small_chunks):
    times = pd.date_range("2024-02-01", "2024-02-13", freq="h")
    rows = [f"{time:%m/%d/%Y %H:%M};{'1,5' if time == times[-1] else '1.250'}" for time in times]
    frame = read("\n".join(["time;power", *rows])).read("one")
    assert frame.index.tolist() == times.tolist()
    assert frame["power"].tolist() == [1250] * (len(times) - 1) + [1.5]


@pytest.mark.parametrize("row", ["2024-01-01 12:00,b,oops", "2024-13-45 12:00,b,1"])
def test_a_bad_cell_is_its_station_s_alone(read, row):
    records = read("time,station,power\n2024-01-01 10:00,a,1.5\n2024-01-01 11:00,a,2\n2024-01-01 10:00,b,1\n" + row)
    assert records.read("a")["power"].tolist() == [1.5, 2]
    with pytest.raises(NowcastError, match=r"one\.csv, line 5"):
        records.read("b")


def test_a_folder_of_stations(tmp_path):
    truth = fleet()["007"].rename("power")
    truth[:80].to_csv(tmp_path / "007_2023.csv")
    truth[60:].to_frame().to_parquet(tmp_path / "007_2024.parquet")
    (tmp_path / "NA.csv").write_bytes(b"\0\0\0\0broken")
    (tmp_path / "sites.csv").write_text("station,lat,lon,date,power\n007,1,2,2020-01-01,5\nNA,1,2,2021-01-01,6")
    records = read_series(tmp_path, ("power",), stations=["007", "NA"])
    assert records.stations == ["007", "NA"]
    assert records.read("007")["power"].tolist() == truth.tolist()
    with pytest.raises(NowcastError, match=r"NA\.csv"):
        records.read("NA")
    assert len(lone(str(tmp_path / "007*"))) == ROWS


def test_enphase_export_keeps_its_total(data):
    path = data / "pv/exports/enphase_hourly.csv"
    frame = lone(path, timezone="Europe/Amsterdam")
    assert frame["power"].sum() == pytest.approx(pd.read_csv(path)["Energy Produced (Wh)"].sum() / 1000)
    assert (np.diff(frame.index) == pd.Timedelta("1h")).all()
    with pytest.raises(NowcastError, match="--timezone"):
        lone(path)
    with pytest.warns(NowcastWarning, match="do not exist|do not change"):
        lone(path, timezone="America/New_York")


def test_sma_export_agrees_with_its_own_counter(data):
    path = data / "pv/exports/sma_webui_5min.csv"
    counter = pd.read_csv(path, skiprows=9, header=None)[1]
    total = (counter.iloc[-1] - counter.iloc[0]) / 1000
    assert lone(path)["power"].sum() / 12 == pytest.approx(total, rel=0.005)
    assert lone(path, column="Metering.TotWhOut")["power"].sum() / 12 == pytest.approx(total)


def test_public_data_sets(data):
    paths = [data / "pv/pvod" / name for name in ("metadata.csv", "station00.csv", "station01.csv")]
    records = read_series(paths, ("power", "ghi"), ReadOptions(units="MW"))
    assert (records.stations, records.columns) == (["station00", "station01"], ["power"])
    assert records.read("station00").attrs["repeated"] == 1
    np.testing.assert_allclose(
        records.read("station01")["power"], pd.read_csv(data / "pv/pvod/station01.csv").power * 1e3
    )
    with pytest.warns(NowcastWarning, match="psm3"):
        assert lone(data / "pv/pvdaq50", units="W")["power"].max() == pytest.approx(3.3679, abs=1e-4)


@pytest.fixture
def folders(tmp_path):
    for station in IDS[:2]:
        (tmp_path / station).mkdir()
        fleet()[station].rename("power").to_csv(tmp_path / station / "2024-01.csv")
    return tmp_path


@pytest.mark.filterwarnings("ignore:Passed over")
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("007/2024-02.csv", "time,power\n"),
        ("007_2025.csv", "time,power\nTotal,0\n"),
        ("007/2024-02.csv", ""),
        ("007/readme.txt", "Exported from the portal.\nAsk the operator.\n"),
        ("007/readme.txt", 'Time, power\nThe panels, all 12, face south, and are "new.\nSee, too, "the plan\n'),
        ("readme.txt", "Time, power\nOne folder each, by id, as exported, in 2024.\n"),
        ("007/weather.csv", "time,temperature\n2024-01-12 10:00,3\n2024-01-12 11:00,4\n"),
        ("007/inverters.csv", "model,power\nA,5\nB,8\n"),
    ],
)
def test_a_file_without_readings_costs_a_station_nothing(folders, name, text):
    (folders / name).write_text(text)
    assert read_series(folders, ("power",), stations=IDS).read("007")["power"].tolist() == fleet()["007"].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "time,power\n#REF!,1\n#REF!,2\n",
        "power\n" + "1.5\n" * 30,
        "time,power\n2024-02-01 10:00,1\n2024-02-01 10:15,1,5\n",
        "\0" * 100,
    ],
)
def test_a_damaged_file_among_good_ones_fails_its_station(folders, text):
    (folders / "007/2024-02.csv").write_text(text)
    records = read_series(folders, ("power",), stations=IDS)
    assert len(records.read("NA")) == ROWS
    with pytest.raises(NowcastError, match=r"2024-02\.csv"):
        records.read("007")


def test_readings_under_an_unknown_name_are_reported(folders):
    for name in ("007/2024-02.csv", "=x.csv"):
        (folders / name).write_text("time,channel 1\n2024-02-01 10:00,1\n2024-02-01 10:15,2\n")
    with pytest.warns(NowcastWarning, match=r"2024-02\.csv has no power column"):
        records = read_series(folders, ("power",), stations=IDS)
    with pytest.raises(NowcastError, match=r"=x\.csv has no power column"):
        records.read("=x")


@pytest.mark.parametrize("pattern", ["", "*", "**/*.csv"])
def test_our_own_outputs_are_not_measurements(folders, pattern):
    rows = "time,station,power\n2024-03-01 10:00,007,1\n2024-03-01 10:15,007,2\n"
    for name in ("fit/model.json", "fit/scores.csv", "fit/test.csv", "next.partial/test.csv", "out.csv.partial"):
        (folders / name).parent.mkdir(exist_ok=True)
        (folders / name).write_text(rows)
    assert len(read_series(folders / pattern, ("power",), stations=IDS).read("007")) == ROWS
    assert len(read_series(folders / "fit/test.csv", ("power",)).read("007")) == 2


def test_a_likely_order_and_mark_serve_only_where_a_file_leaves_them_open(read):
    likely = {"likely_date_order": "dmy", "likely_decimal": ","}
    for text, first in (
        ("time;power\n02/01/2024 10:00;1,234\n02/01/2024 11:00;1,234\n", "2024-01-02 10:00"),
        ("time,power\n02/01/2024 10:00,1.234\n02/13/2024 10:00,1.234\n", "2024-02-01 10:00"),
    ):
        assert read(text, **likely).read("one")["power"][first] == 1.234
