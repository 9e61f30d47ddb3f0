import gzip

import pytest

from nowcast import NowcastError, NowcastWarning
from nowcast.io.files.text import read_text

TEXT = "station,zone\nSäntis,東京\n"


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_reads_the_same(tmp_path, encoding, ending, pack):
    (tmp_path / "f").write_bytes(pack(TEXT.replace("\n", ending).encode(encoding)))
    assert read_text(tmp_path / "f") == TEXT


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1252", "Zürich,Genève,30°"),
        ("cp1252", "Größe"),
        ("mac_roman", "Zürich,Genève"),
        ("cp850", "Zürich,Köln"),
        ("cp1250", "Łódź,Plzeň,Přerov"),
        ("cp1251", "Солнечная станция,Москва"),
        ("gbk", "河北光伏电站,石家庄,Zürich"),
    ],
)
def test_a_code_page_is_guessed_aloud(tmp_path, encoding, text):
    (tmp_path / "f").write_bytes(text.encode(encoding))
    with pytest.warns(NowcastWarning, match="not UTF-8"):
        assert read_text(tmp_path / "f") == text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Zürich\nGenève\n".encode() + b"S\xe4ntis\n", "line 3"),
        (gzip.compress(TEXT.encode())[:-9], "gzip"),
        (TEXT.encode("utf-16")[:-1], "cut short"),
        (b"a,b\n" * 2000 + b"1\0\0\0", "NUL"),
    ],
    ids=["mixed", "gzip", "utf-16", "zeros"],
)
def test_damage_is_refused(tmp_path, content, cause):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(NowcastError, match=cause):
        read_text(tmp_path / "f")


def test_a_missing_file_or_a_folder_is_refused(tmp_path):
    with pytest.raises(NowcastError, match="No such file"):
        read_text(tmp_path / "f")
    with pytest.raises(NowcastError, match="folder"):
        read_text(tmp_path)
