import numpy as np
import openpyxl
import pandas as pd
import pytest

from nowcast import NowcastError, NowcastWarning
from nowcast.io.tables.stations import read_stations

EXPECTED = pd.DataFrame(
    {
        "latitude": [46.813, -33.9],
        "longitude": [9.843, -105.25],
        "altitude": [1592, np.nan],
        "capacity": [1250, 5.5],
        "tilt": [30, np.nan],
        "azimuth": [180, np.nan],
        "zone": ["Süd", ""],
    },
    index=pd.Index(["007", "NA"], name="station"),
)
HEADER = "station,latitude,longitude,altitude,capacity,tilt,azimuth,zone\n"


def read(tmp_path, text):
    (tmp_path / "s.csv").write_text(text, encoding="utf-8")
    return read_stations(tmp_path / "s.csv")


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "007,46.813,9.843,1592,1250,30,180,Süd\nNA,-33.9,-105.25,,5.5\n",
        HEADER + '007,46.813,9.843,"1,592","1,250",30,180,Süd\nNA,-33.9,-105.25,-999,5.5,NA,n/a,N/A\n',
        "sep=;\nOur fleet;;\n\nID;LAT;LON;Elevation [m];kWp;Tilt (°);Azimuth;Region\n"
        "007;46,813;9,843;1.592;1.250;30;180;Süd\n;;;\nNA;-33,9;-105,25;;5,5;;;\n",
        "Name\tStation ID\tLat\tLong\talt_km\tCapacity (MW)\ttilt\tzone\n"
        "x\t007\t46.813\t9.843\t1.592\t1.25\tSouth 30°\tSüd\ny\tNA\t-33.9\t-105.25\t\t0.0055\t\t\n",
        HEADER + ",°,°,m,W,°,°,\n007,46.813,9.843,1592,1250000,30,180,Süd\nNA,-33.9,-105.25,,5500,,,\n",
        HEADER + "007,46.813°N,9.843 E,1592 m,1.25 MW,30°,S,Süd\nNA,33.9 S,W 105.25,,5.5kWp,,,\n",
        "id  lat  lon alt kw  tilt azimuth zone\n007  46.813 9.843 1592 1250 30 180 Süd\nNA -33.9 -105.25 - 5.5\n",
    ],
)
def test_ways_of_writing_a_table_agree(tmp_path, text):
    stations = read(tmp_path, text)
    pd.testing.assert_frame_equal(stations, EXPECTED)
    again = read_stations(stations)
    pd.testing.assert_frame_equal(again, EXPECTED)
    assert again.attrs == {"source": str(tmp_path / "s.csv")}


@pytest.mark.parametrize(("name", "write"), [("s.parquet", "to_parquet"), ("s.xlsx", "to_excel")])
def test_typed_formats(tmp_path, name, write):
    getattr(EXPECTED, write)(tmp_path / name)
    pd.testing.assert_frame_equal(read_stations(tmp_path / name), EXPECTED)
    getattr(pd.DataFrame({"id": [7.0, 8.5], "lat": 1, "lon": 2, "zone": [3, None]}), write)(tmp_path / name)
    assert read_stations(tmp_path / name)["zone"].to_dict() == {"7": "3", "8.5": ""}
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-40])
    with pytest.raises(NowcastError, match="damaged"):
        read_stations(tmp_path / name)


def test_a_workbook_as_people_keep_it(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Fleet")
    for row in (["Fleet"], [], ["ID", "Lat", "Lon", "kW"], ["=x", "46,5", "9,5", 1.234], [], [7, 47, 8, "1.234"]):
        sheet.append(row)
    sheet["A6"].number_format = "000"
    book.save(tmp_path / "s.xlsx")
    assert read_stations(tmp_path / "s.xlsx")["capacity"].to_dict() == {"=x": 1.234, "007": 1234}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,lat,lon\na,1,2\n\na,3,4", "line 4: station 'a' is already on line 2"),
        ("id,lat,lon\na,114,38", "line 2: latitude 114"),
        ("id,lat,lon,kW\r\na,46.81,9.84,5\r\nb,47.38,8.", "line 3: the file ends inside this row"),
        ("id,lat,lon\na,1,", "line 2: station 'a' has no longitude"),
        ("id,lat,lon\n,1,2", "line 2: the station has no id"),
        ("id,lat,lon\na,46,8,9,8", "line 2: there are more cells"),
        ('id,lat,lon\n"a,1,2\nb,1,2', "never closed"),
        ("id,lat,lon,azimuth\na,1,2,-30", "south is 180"),
        ("id,lat,lon,capacity\na,1,2,5 kWh", "'5 kWh' under 'capacity'"),
        ("id,lat,lon,capacity\na,1,2,kW", "'kW' under 'capacity'"),
        ("id,lat,lon,Capacity (kWh)\na,1,2,5", "unit"),
        ("id,lat,lon,lat\na,1,2,3", "both"),
        ("id,lat\na,1", "no 'longitude' column"),
        ("a,1,2", "no 'station' column"),
        ("id,lat,lon\n", "no stations"),
        ("", "empty"),
    ],
)
def test_mistakes_are_named(tmp_path, text, cause):
    with pytest.raises(NowcastError, match=rf"s\.csv.*{cause}"):
        read(tmp_path, text)


@pytest.mark.parametrize("text", ["a,1,2,5\nb,3,4\n", "a,1,2\nb,3,4", "a,1,2,5\nb,3,4,", "a,1,2,5\nb,3,4,6\n# end"])
def test_a_short_last_row_is_not_always_a_cut(tmp_path, text):
    assert read(tmp_path, "id,lat,lon,kW\n" + text)["longitude"].tolist() == [2, 4]


def test_a_second_sheet_of_stations_is_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "s.xlsx") as book:
        EXPECTED[:1].to_excel(book, sheet_name="East")
        EXPECTED[1:].to_excel(book, sheet_name="West")
    with pytest.warns(NowcastWarning, match=r"sheet West\) is not read"):
        assert read_stations(tmp_path / "s.xlsx").index.tolist() == ["007"]


def test_too_many_stations_are_refused_before_the_end_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("nowcast.io.tables.stations.MOST_STATIONS", 150)
    monkeypatch.setattr("nowcast.io.tables.files.CHUNK_CELLS", 1)
    with pytest.raises(NowcastError, match="the limit is 150"):
        read(tmp_path, "id,lat,lon\n" + "".join(f"{n},1,2\n" for n in range(500)) + "a,row,too,long\n")


def test_azimuths_counted_from_south_draw_a_warning(tmp_path):
    with pytest.warns(NowcastWarning, match="face away from the equator"):
        read(tmp_path, "id,lat,lon,azimuth\na,47,8,0\nb,47,9,20")


def test_real_tables(data):
    plants = read_stations(data / "pv/pvod/metadata.csv")
    assert len(plants) == 10
    assert plants.loc["station00", ["capacity", "tilt", "azimuth"]].tolist() == [6600, 33, 180]
    assert len(read_stations(data / "terrain/points.csv")) == 22
