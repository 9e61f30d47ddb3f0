"""Synthetic readings, laid out as portals and utilities export them."""

import logging
import zipfile

import numpy as np
import pandas as pd
import pytest

from nowcast.core.errors import NowcastError, NowcastWarning
from nowcast.io.series import ReadOptions, read_series
from nowcast.io.tables.stations import read_stations

STEP = pd.Timedelta("15min")
UTC = pd.date_range("2024-10-25 22:00", periods=3 * 96, freq=STEP, unit="ns")  # Clocks go back on the 27th.
LOCAL = UTC.tz_localize("UTC").tz_convert("Europe/Berlin")
ARC = np.cos((UTC.hour + UTC.minute / 60 - 11).to_numpy() * np.pi / 12).clip(0)
POWER = pd.Series((9 * ARC * np.random.default_rng(0).uniform(0.3, 1, len(UTC))).round(2), UTC)


def export(header, row):
    """In ``row``, ``t`` and ``end`` bound the interval, and ``kw``, ``w``, ``kwh`` and ``count`` say what it gave."""
    lines = [header]
    for start, kw, count in zip(LOCAL, POWER, 900 + POWER.cumsum() / 4, strict=True):
        numbers = {"kw": kw, "w": round(1000 * kw), "kwh": kw / 4, "count": count}
        texts = {"de": f"{start:%d.%m.%Y %H:%M}", "iso": start.isoformat(), "iso_end": (start + STEP).isoformat()}
        lines.append(row.format(t=start, end=start.tz_localize(None) + STEP, **numbers, **texts))
    return "\n".join(lines) + "\n"


@pytest.fixture
def read(tmp_path):
    def run(text):
        (tmp_path / "s.csv").write_text(text, encoding="utf-8")
        return read_series(tmp_path / "s.csv", ("power",), ReadOptions(timezone="Europe/Berlin"), stations=["s"])

    return run


def assert_is_power(records, station="s", expected=POWER):
    found = records.read(station)["power"]
    assert found.index.equals(expected.index)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Zeit;Leistung Bezug (kW);Erzeugung (kWh)", "{de};1;{kwh}"),
        ("Date;Puissance soutirée (W);Production (kWh)", "{de};1;{kwh}"),
        ("Time,Grid Power (W),Yield (kWh)", "{de},1,{kwh}"),
        ("Time,Home (kW),Solar (kW),Energy Remaining (%)", "{de},1,{kw},50"),
        ("Period,Theoretical Yield (kWh),PV Yield (kWh),Inverter Yield (kWh)", "{de},1,{kwh},2"),
        (";Gesamtertrag;Leistung\ndd.MM.yyyy HH:mm;kWh;kW", "{de};{count};{kw}"),
        ("Horodate;Valeur;Unité", "{iso};{w};W"),
        ("Meter,Read time,Value,Unit of Measure", "s,{de},{kwh},KWH"),
        ("Time,Power (W) 10 kW roof", "{de},{w}"),
        ("stn,time,power", "s,{de},{kw}\nother,{de},1"),
        (" ;Leistung [kW]", '"=""{de}""";{kw}'),
        ("time,power", "{t:%a %b %d %Y %H:%M:%S GMT%z} (Central European Time),{kw}"),
    ],
)
def test_the_production_is_found_with_its_unit(read, header, row):
    assert_is_power(read(export(header, row)))


@pytest.mark.parametrize(
    "stamp",
    [
        "{de} - {end:%d.%m.%Y %H:%M}",
        "{de} - {end:%d.%m.%Y %H:%M} (CET/CEST)",
        "{de}-{end:%d.%m.%Y %H:%M}",
        "{de}-{end:%H:%M}",
        "{iso}/{iso_end}",
    ],
)
def test_an_interval_goes_by_its_start(read, stamp):
    records = read(export("Time;Production (kWh)", stamp + ";{kwh}"))
    assert records.label == "start"
    assert_is_power(records)


def test_offsets_of_several_zones_are_not_taken_for_intervals(read):
    rows = [f"{zone},2024-01-01,{hour}:00-0{zone}:00,1" for zone in (5, 6, 7) for hour in (10, 11)]
    assert read("\n".join(["station,date,time,power", *rows])).read("7").index.hour.tolist() == [17, 18]


def test_the_autumn_hours_2a_and_2b_and_a_days_sum(read):
    text = export("Zeit;Leistung (kW)", "{de};{kw}").replace("27.10.2024 02", "27.10.2024 2A", 4)
    text = text.replace("27.10.2024 02", "27.10.2024 2B").replace("27.10.2024 00:00", "Tagessumme;50\n27.10.2024 00:00")
    assert_is_power(read(text))


def test_a_choice_among_columns_is_noted(read, caplog):
    with caplog.at_level(logging.INFO, "nowcast"):
        read(export("Time,Export (W),Production (W)", "{de},1,{w}"))
    assert "read power from 'Production (W)' in W; for another" in caplog.text


@pytest.mark.parametrize(
    ("header", "row", "flag"),
    [
        ("Zeit;Energie vom Netz bezogen (Wh);Einspeisung (Wh)", "{de};1;{w}", "--column"),
        ("Time,Value,Read Type", "{de},{kwh},Active Export Interval (kWh)", "--power-units"),
        ("Time,Value,Unit", "{de},{kwh},kVArh", "--power-units"),
        ("Time,Power (0.1 kW)", "{de},{kw}", "--power-units"),
        ("Identifiant;Date de debut;Unite\n1;26/10/2024;W\nHorodate;Valeur", "{iso};{w}", "--power-units"),
    ],
)
def test_doubt_names_its_flag(read, header, row, flag):
    with pytest.raises(NowcastError, match=flag):
        read(export(header, row))


@pytest.mark.parametrize("column", ["Power (W),-{w}", "Generation (kWh),-{kwh}", "Zählerstand (kWh),-{count}"])
def test_negative_production_is_turned(read, column):
    name, cell = column.split(",")
    records = read(export(f"Time,{name}", "{de}," + cell))
    with pytest.warns(NowcastWarning, match="sign was turned"):
        np.testing.assert_allclose(records.read("s")["power"][1:], POWER[1:], atol=1e-9)


@pytest.mark.parametrize("power", [-POWER / 1000, -2 - POWER / 100, 2 - POWER], ids=["standby", "dead", "net"])
def test_other_negative_readings_keep_their_sign(power):
    assert_is_power(read_series(power.to_frame("power"), ("power",)), "series", power)


def test_a_row_that_is_cut_off_is_left_out(read):
    text = export("Time,Power (W),Status", "{de},{w},ok") + "28.10.2024 23:00,12"
    with pytest.warns(NowcastWarning, match="line 290: the file ends inside this row"):
        assert_is_power(read(text))


def test_ids_match_however_their_accents_are_spelled(tmp_path):
    whole, parted = "Z\u00fcrich", "Zu\u0308rich"
    stations = read_stations(pd.DataFrame({"station": [parted, "other"], "lat": 47, "lon": 8})).index
    POWER.rename("power").to_csv(tmp_path / f"{parted}.csv", index_label="time")
    for source in (tmp_path, POWER.to_frame(parted), POWER.to_frame("power").assign(station=parted)):
        assert_is_power(read_series(source, ("power",), stations=stations), whole)


def workbook(path, sheets):
    with pd.ExcelWriter(path) as book:
        for name, series in sheets.items():
            series.to_excel(book, sheet_name=name, index_label="time")
    return read_series(path, ("power",), stations=["s", "t"])


def test_sheets_may_be_periods_or_stations(tmp_path):
    power = POWER.rename("Power (kW)")
    assert_is_power(workbook(tmp_path / "s.xlsx", {"First": power[:100], "Second": power[100:]}))
    records = workbook(tmp_path / "fleet.xlsx", {"Total": 3 * power, "s": power, "t": 2 * power})
    assert_is_power(records)
    assert_is_power(records, "t", 2 * POWER)


def test_a_sheet_with_other_columns_is_named(tmp_path):
    with pytest.warns(NowcastWarning, match="'First' is read, but not 'Second'"):
        workbook(tmp_path / "s.xlsx", {"First": POWER[:9].rename("kW"), "Second": POWER[9:20].rename("W")})


def test_a_zip_file_is_to_be_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "s.zip", "w") as archive:
        archive.writestr("s.csv", "time,power")
    with pytest.raises(NowcastError, match=r"^\S+s\.zip is a zip file.*Unpack"):
        read_series(tmp_path / "s.zip", ("power",))


def test_a_time_that_excel_saved_as_hashes_is_not_taken_for_a_comment(read):
    lines = export("time,power (kW)", "{iso},{kw}").splitlines()
    lines[50] = "########,4.2"
    with pytest.raises(NowcastError, match="line 51"):
        read("\n".join(lines)).read("s")
