import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

from nowcast.core.errors import NowcastError
from nowcast.io.site import SiteOptions, read_site

TMY3 = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
TIMES = pd.date_range("2024-06-01 10:00", periods=4, freq="30min", name="time")


def read(source, **options):
    return read_site(source, SiteOptions(**options))


def table(**columns):
    return pd.DataFrame(columns, TIMES)


@pytest.mark.parametrize(
    ("name", "step", "label", "lon", "stamp", "value"),
    [
        ("surfrad-slv16001.dat", "1min", "end", -105.92, "2016-01-01 00:00", -1.8),
        ("cams_mcclear_15min.csv", "15min", "start", 113.6419, "2019-03-05 00:00", 34.8443 * 4),
        ("cams_mcclear_1min_verbose.csv", "1min", "start", 12.5251, "2020-06-01 12:00", 14.1417 * 60),
        ("test_read_psm4.csv", "30min", "instant", -108.54, "2023-01-01 07:00", 0),
        ("ogd-smn_int_h_recent.csv", "1h", "end", None, "2025-01-01 00:00", 2),
        ("produkt_zehn_min_sd_20200101_20201231_05705.txt", "10min", "end", None, "2020-01-01 00:00", 0),
    ],
)
def test_providers_files_are_known_by_content(data, tmp_path, name, step, label, lon, stamp, value):
    copy = tmp_path / "nameless"
    copy.write_bytes((data / "sites" / "formats" / name).read_bytes())
    site = read(copy)
    assert (site.interval, site.label, site.units) == (pd.Timedelta(step), label, "W/m2")
    assert (site.place and site.place.lon) == lon
    assert (site.values.index[0], site.values.iloc[0]) == (pd.Timestamp(stamp), pytest.approx(value))


def test_dwd_sums_become_means(tmp_path):
    path = tmp_path / "dwd.txt"
    rows = [f"  1;2020060112{minute}0;  3;{sum_};eor" for minute, sum_ in enumerate(("  48.0", "-999", "  6.0"))]
    path.write_text("\n".join(["STATIONS_ID;MESS_DATUM;  QN;GS_10;eor", *rows]))
    np.testing.assert_allclose(read(path).values, [800, np.nan, 100])


def test_a_typical_year_is_one_even_year_in_utc():
    site = read(TMY3)
    assert site.values.index.equals(pd.date_range("1990-01-01 06:00", periods=8760, freq="h"))
    assert (site.label, site.place) == ("end", (36.1, -79.95, 273))


def test_epw_is_stamped_at_the_end_of_the_hour(tmp_path):
    head = ["LOCATION,Town,-,CHE,made up,1,47.0,8.0,1.0,400", "DESIGN CONDITIONS,0", *["COMMENTS 1,"] * 6]
    rows = [f"2020,6,1,{hour},60,?,{'0,' * 7}{ghi}{',0' * 21}" for hour, ghi in ((12, 700), (13, 9999), (14, 600))]
    (tmp_path / "a.epw").write_text("\n".join(head + rows))
    site = read(tmp_path / "a.epw")
    assert (site.values.index[0], site.label) == (pd.Timestamp("2020-06-01 11:00"), "end")
    np.testing.assert_array_equal(site.values, [700, np.nan, 600])


@pytest.mark.parametrize("save", [lambda text: text.encode("utf-16"), lambda text: gzip.compress(text.encode())])
def test_a_providers_file_reads_alike_however_saved_or_cut(tmp_path, save):
    (tmp_path / "a").write_bytes(save("\r\n".join(TMY3.read_text().splitlines()[:16])))
    values = read(tmp_path / "a").values
    assert values.index.equals(pd.date_range("1988-01-01 06:00", periods=14, freq="h"))
    assert values.tolist() == pd.read_csv(TMY3, header=1, nrows=14)["GHI (W/m^2)"].tolist()


def provider_rows(name):
    """Hours that end or stand at 12:00, 13:00 and 14:00 in UTC+1, at 47.5 N, 8.25 E and 400 m."""
    hours = ((12, 700), (13, 650), (14, 600))
    if name == "nsrdb":
        names = "Source,Location ID,City,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,Version"
        lines = [names, "NSRDB,1,-,47.5,8.25,1,400,1,4.0.1", "Year,Month,Day,Hour,Minute,GHI,Temperature"]
        lines += [f"1990,6,1,{hour},0,{ghi},-1.5" for hour, ghi in hours]
    elif name == "tmy3":
        lines = ["1,TOWN,CH,1.0,47.5,8.25,400", "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),Dry-bulb (C)"]
        lines += [f"06/01/1990,{hour}:00,1200,{ghi},-1.5" for hour, ghi in hours]
    else:
        lines = ["LOCATION,Town,-,CHE,made up,1,47.5,8.25,1.0,400", "DESIGN CONDITIONS,0", *["COMMENTS 1,"] * 6]
        lines += [f"1990,6,1,{hour},60,?,-1.5,{'0,' * 6}{ghi}{',0' * 21}" for hour, ghi in hours]
    return [line.split(",") for line in lines]


def as_sheet(rows):
    """Short rows are padded, as spreadsheets do."""
    return pd.DataFrame([dict(enumerate(row)) for row in rows])


@pytest.mark.parametrize(("name", "temperature"), [("nsrdb", "Temperature"), ("tmy3", "Dry-bulb"), ("epw", "temp_air")])
@pytest.mark.parametrize(
    "dialect",
    [{}, {"sep": ";"}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"quoting": 1}, {"quoting": 1, "decimal": ","}],
)
def test_a_providers_file_reads_alike_after_a_spreadsheet_saved_it(tmp_path, name, temperature, dialect):
    cells = as_sheet(provider_rows(name))
    cells = cells.replace(r"^(-?\d+)\.(\d+)$", rf"\1{dialect.get('decimal', '.')}\2", regex=True)
    cells.to_csv(tmp_path / "a.csv", header=False, index=False, **dialect)
    site = read(tmp_path / "a.csv", predictors=temperature)
    assert site.values.index.equals(pd.date_range("1990-06-01 11:00", periods=3, freq="h"))
    assert site.values.tolist() == [700, 650, 600]
    assert (site.place, site.predictors[temperature].tolist()) == ((47.5, 8.25, 400), [-1.5] * 3)


@pytest.mark.parametrize("form", ["xlsx", "no first line", "reordered"])
def test_tmy3_out_of_its_own_layout_is_not_taken_for_utc(tmp_path, form):
    rows = provider_rows("tmy3")
    rows = [[*row[3:], *row[:3]] for row in rows] if form == "reordered" else rows
    path = tmp_path / ("a.xlsx" if form == "xlsx" else "a.csv")
    if form == "xlsx":
        as_sheet(rows).to_excel(path, header=False, index=False)
    else:
        path.write_text("\n".join(map(",".join, rows[1:])))
    with pytest.raises(NowcastError, match=r"times are local.*--timezone"):
        read(path)
    site = read(path, timezone="UTC+1")
    assert (site.values.index[0], site.values.iloc[0], site.label) == (pd.Timestamp("1990-06-01 11:00"), 700, "end")


@pytest.mark.parametrize("name", ["nsrdb", "tmy3", "epw"])
@pytest.mark.parametrize(("top", "separator"), [("sep=;\n", ";"), ("My roof; 2026\n\n", ","), ("", ", ")])
def test_a_providers_file_is_found_under_titles_and_among_spaces(tmp_path, name, top, separator):
    (tmp_path / "a.csv").write_text(top + "\n".join(map(separator.join, provider_rows(name))))
    site = read(tmp_path / "a.csv")
    assert (site.values.index[0], site.values.tolist()) == (pd.Timestamp("1990-06-01 11:00"), [700, 650, 600])


def test_a_providers_file_with_both_decimal_marks_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(map(";".join, provider_rows("nsrdb"))).replace("700", "1,020"))
    with pytest.raises(NowcastError, match=r"a\.csv has both '47\.5' and '1,020'"):
        read(tmp_path / "a.csv")


def test_flags_win_over_the_file():
    site = read(TMY3, lat=10, lon=20, altitude=30, label="start", timezone="UTC+2", column="Dry-bulb")
    assert (site.place, site.label, site.kind, site.units) == ((10, 20, 30), "start", "plain", "C")
    assert site.values.index[0] == pd.Timestamp("1989-12-31 23:00")


@pytest.mark.parametrize(
    ("name", "options", "kind", "factor"),
    [
        ("sensor 3", {}, "ghi", 1),
        ("GHI (Wh/m2)", {}, "ghi", 2),
        ("GHI", {"units": "kW/m2"}, "ghi", 1000),
        ("GHI", {"quantity": "other"}, "tilted", 1),
        ("poa_global", {}, "tilted", 1),
        ("AC power (W)", {}, "power", 0.001),
        ("roof", {"units": "kWh"}, "power", 2),
        ("wind_speed", {}, "speed", 1),
        ("Temperature", {}, "plain", 1),
    ],
)
def test_quantity_and_units_follow_the_name(name, options, kind, factor):
    site = read(pd.Series([4.0, 2, 3, 1], TIMES, name=name), **options)
    assert site.kind == kind
    np.testing.assert_allclose(site.values, np.array([4, 2, 3, 1]) * factor)


def test_a_clear_column_shares_the_unit_and_predictors_keep_their_own():
    site = read(table(obs=[4, 2, 3, 1], cs=5, ghi=7), column="obs", units="Wh/m2", clear_column="cs", predictors="ghi")
    assert (site.values.iloc[0], site.clear.iloc[0], site.predictors["ghi"].iloc[0]) == (8, 10, 7)


def test_a_folder_is_one_series(tmp_path):
    whole = table(ghi=[4, 2, 3, 1])
    whole[:2].to_csv(tmp_path / "early.csv")
    whole[2:].to_csv(tmp_path / "late.csv")
    assert read(tmp_path).values.tolist() == [4, 2, 3, 1]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (table(a=1, b=2), {}, "Give --column"),
        (table(ghi=1), {"clear_column": "cs"}, "no column 'cs'.*--clear-column"),
        (table(ghi=1), {"predictors": "GHI"}, "the series to forecast"),
        (table(ghi=1), {"units": "lux"}, "--units cannot be"),
        (table(Yield=1), {}, "power or energy. Give --units:"),
        (table(ghi=1), {"clear_file": TMY3}, "not a CAMS McClear file"),
        (table(ghi=np.nan, x=1), {}, "no value under"),
        (table(temperature=1, cs=2), {"column": "temperature", "clear_column": "cs"}, "no clear sky"),
        (pd.concat([table(station="a", ghi=1), table(station="b", ghi=1)]), {}, "2 stations"),
    ],
)
def test_refusals_name_the_cause(source, options, message):
    with pytest.raises(NowcastError, match=message):
        read(source, **options)


def test_a_cams_file_cut_in_its_header_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("# Coding: utf-8\n# Title: CAMS McClear\n")
    with pytest.raises(NowcastError, match="begins like a file from CAMS"):
        read(tmp_path / "a.csv")
