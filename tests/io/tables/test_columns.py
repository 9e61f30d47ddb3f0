"""Naming a table's columns, and being told which were read."""

import logging

import pandas as pd
import pytest

import nowcast
from nowcast import NowcastError, NowcastWarning
from nowcast.io.series import ReadOptions, read_series
from nowcast.io.tables.naming import ColumnNames
from nowcast.io.tables.stations import read_stations

REGISTER = "A register\nNr.,name,Lage: Nord (WGS84),x,size,turn\n07,Mill,48.5,9.25,4500,-45\n"
NAMES = "station=Nr.,lat=Lage: Nord (WGS84),longitude=x,capacity=size:W,azimuth=turn:south"


@pytest.fixture
def write(tmp_path):
    def to_file(text):
        (tmp_path / "t.csv").write_text(text)
        return tmp_path / "t.csv"

    return to_file


def test_a_register_is_read_unedited_and_the_reading_is_printed(write, caplog):
    with caplog.at_level(logging.INFO, "nowcast"):
        station = read_stations(write(REGISTER), NAMES).loc["07"]
    assert station[["latitude", "longitude", "capacity", "azimuth"]].tolist() == [48.5, 9.25, 4.5, 135]
    assert "capacity from 'size' in W" in caplog.text


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("station=Nr.", "no 'latitude' column, no 'longitude' column.*--columns latitude=NAME,longitude=NAME"),
        ("station=a,lat=b,lon=x", r"no column 'a' \(station\), 'b' \(latitude\)"),
        (NAMES.replace(":W", ":hp"), "units of capacity are W, kW"),
        ("size=x", "no key 'size'"),
        ("size", "Write it as"),
    ],
)
def test_one_message_lists_what_is_wrong(write, columns, message):
    with pytest.raises(NowcastError, match=message):
        read_stations(write(REGISTER), columns)


@pytest.mark.parametrize(("name", "kw"), [("gross_mw", 2000), ("Gross [W]", 0.002), ("gross", 2)])
def test_a_named_column_keeps_the_unit_in_its_name(write, name, kw):
    assert read_stations(write(f"id,lat,lon,{name}\na,48,9,2\n"), {"capacity": name})["capacity"].item() == kw


def test_an_empty_name_leaves_a_column_out(write):
    assert read_stations(write("id,lat,lon,tilt\na,48,9,steep\n"), "tilt=")["tilt"].isna().all()


@pytest.mark.parametrize(
    ("cell", "degrees"),
    [("E", 90), ("Süd-West", 225), ("Südost", 135), ("sud-est", 135), ("Ouest", 270), ("West", 270)],
)
def test_an_orientation_of_compass_points_is_the_azimuth(write, cell, degrees):
    stations = read_stations(write(f"id,lat,lon,orientation,system_size_watts\na,48,9,{cell},4000\n"))
    assert stations.loc["a", ["azimuth", "capacity"]].tolist() == [degrees, 4]


def test_other_orientations_are_not_guessed_at(write):
    assert read_stations(write("id,lat,lon,orientation\na,48,9,portrait\n"))["azimuth"].isna().all()
    with pytest.warns(NowcastWarning, match="'orientation' is not used"):
        assert read_stations(write("id,lat,lon,orientation\na,48,9,10\n"))["azimuth"].isna().all()


def test_projected_coordinates_are_called_that(write):
    with pytest.raises(NowcastError, match="projected coordinates"):
        read_stations(write("id,lon,lat\na,500000,5300000\n"))


def test_every_column_of_production_can_be_named(write):
    rows = "".join(f"2025-06-01 1{hour}:00Z,{unit},{500 * unit},0.{hour}\n" for hour in (1, 2) for unit in (1, 2))
    names = ColumnNames.parse("time=w,station=x,power=y:Wh,ghi=z:kW/m2")
    records = read_series(write("w,x,y,z\n" + rows), ["power", "ghi"], ReadOptions(columns=names))
    assert records.read("2").to_dict("list") == {"power": [1, 1], "ghi": [100, 200]}


def test_a_forecast_takes_the_names():
    fields = nowcast.synthetic_fields(shape=(8, 8))
    register = pd.DataFrame({"no": ["a"], "y": fields["lat"][[4]], "x": fields["lon"][[4]], "size": [3.0]})
    names = {"station": "no", "latitude": "y", "longitude": "x", "capacity": "size:MW"}
    made = nowcast.forecast(fields, "persistence", "2026-06-21T10:00Z", 1, stations=register, columns=names)
    assert 100 < made["power"].sel(station="a").item() < 3000
