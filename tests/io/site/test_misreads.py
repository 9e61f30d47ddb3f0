"""Tables in which the wrong column, unit, zone or year is easily taken."""

import logging

import pandas as pd
import pytest
from openpyxl import Workbook

from nowcast import NowcastError
from nowcast.io.site import SiteOptions, read_site

NOON = pd.Timestamp("2023-03-01 12:00")


@pytest.fixture
def read(tmp_path):
    def from_text(head, row="2023-03-01 {}:00,700,300", foot="", **options):
        rows = "".join(row.format(hour) + "\n" for hour in (12, 13, 14))
        (tmp_path / "t.csv").write_text(f"{head}\n{rows}{foot}")
        return read_site(tmp_path / "t.csv", SiteOptions(**options))

    return from_text


def test_the_column_and_its_unit_are_printed(read, caplog):
    with caplog.at_level(logging.INFO, "nowcast"):
        read("time,power (W),irradiance")
        read("time,pac,temp")
    assert "'irradiance' as global horizontal irradiance in W/m2 (assumed); for another, such as 'power" in caplog.text
    assert "read as kW; if it is not, give --units" in caplog.text


@pytest.mark.parametrize(
    "names", ["Total generation (MW),Photovoltaic (MW)", "Self-consumption (kWh),Energy exported (kWh)"]
)
def test_a_doubtful_column_is_asked_about(read, names):
    with pytest.raises(NowcastError, match=r"may not be the solar production.*--column"):
        read(f"time,{names}")


@pytest.mark.parametrize(
    ("head", "options", "kind", "value"),
    [
        ("time,Energy storage [MW],Solar - actual [MW]", {}, "power", 300_000),
        ("time,Inverter power (W),PV energy (kWh)", {}, "power", 0.7),
        ("time,Energy Wh (A),Energy Wh (B)", {"column": "Energy Wh (A)"}, "power", 0.7),
        ("TOA5,x\nTIMESTAMP,RECORD,POA_1\nTS,RN,W/m^2\n,,Avg", {}, "tilted", 300),
        ("TOA5,x\nTIMESTAMP,RECORD,Slr_1\nTS,RN,W/m^2\n,,Avg", {"column": "W/m^2"}, "ghi", 300),
        ("TIMESTAMP,RECORD,POA_1,\nTS,RN,W/m^2,", {}, "tilted", 300),
        ("time,P,G(i)", {"foot": "\nP: of the system (W)\nG(i): in its plane (W/m2)\n"}, "power", 0.7),
        ("time,x,G(i)", {"foot": "\nG(i): irradiance at a time (W/m2)\nx: y\n", "column": "G(i)"}, "tilted", 300),
    ],
)
def test_the_right_column_is_read_in_its_unit(read, head, options, kind, value):
    data = read(head, **options)
    assert (data.kind, data.values[NOON]) == (kind, pytest.approx(value))


@pytest.mark.parametrize(
    ("head", "row", "options", "first"),
    [
        ("lat,utc_offset_seconds,timezone\n9,-12600,x\n\ntime,ghi", "2023-03-01T{}:00,5", {}, "2023-03-01 15:30"),
        ("Year,DOY,PST,ghi,Wind [deg from N]", "2024,60,{}30,5,10", {"timezone": "UTC-8"}, "2024-02-29 20:30"),
        ("year,day of year,hour,minute,ghi", "2023,60,{},5,5", {}, "2023-03-01 12:05"),
        ("date,time zone,energy (kWh)", "2023/03/{},UTC+01:00,5", {}, "2023-03-11 23:00"),
    ],
)
def test_times(read, head, row, options, first):
    assert read(head, row, **options).values.index[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("days", "expected"),
    [
        (["12/31/2019", "01/01/2020", "02/29/2020"], ["2019-12-31", "2020-01-01", "2020-02-29"]),
        (["01/31/2004", "02/01/2005"], ["1990-01-31", "1990-02-01"]),
    ],
)
def test_only_a_typical_year_is_dated_anew(tmp_path, days, expected):
    head = "1,Place,XX,0,48,9,100\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2)\n"
    (tmp_path / "t.csv").write_text(head + "".join(f"{day},12:00,0,5\n" for day in days))
    assert read_site(tmp_path / "t.csv").values.index.strftime("%F").tolist() == expected


def test_an_offset_in_the_title_that_makes_no_sense_is_asked_about(read):
    with pytest.raises(NowcastError, match="Give --timezone"):
        read("utc_offset_seconds,7.200\ntime,ghi,temp")


def test_a_row_for_each_day_is_called_that(read):
    with pytest.raises(NowcastError, match="a row for each day"):
        read("date," + ",".join(f"{hour}:00" for hour in range(24)), "2023-03-{}" + ",1" * 24)


def test_sheets_go_on_under_a_header_that_says_nothing(tmp_path):
    book = Workbook()
    for day, sheet in enumerate([book.active, book.create_sheet()]):
        sheet.append(["Roof", "east"])
        for hour in range(3):
            sheet.append([NOON + pd.Timedelta(days=day, hours=hour), hour])
    book.save(tmp_path / "t.xlsx")
    assert len(read_site(tmp_path / "t.xlsx").values) == 6
