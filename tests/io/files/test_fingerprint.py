from nowcast.io.files.fingerprint import fields_fingerprint, fingerprint
from tests.field_samples import sample, save


def test_fields_count_behind_a_link_and_other_files_do_not(tmp_path):
    (folder := tmp_path / "fields").mkdir()
    (year := tmp_path / "elsewhere").mkdir()
    (folder / "2024").symlink_to(year)
    save(sample(), year / "a.nc")
    before = fields_fingerprint(folder, tmp_path / "out")
    (folder / "notes.txt").write_text("started")
    assert fields_fingerprint(folder, tmp_path / "out") == before
    save(sample(frames=5), year / "a.nc")
    assert fields_fingerprint(folder, tmp_path / "out") != before


def test_a_growing_log_beside_tables_is_no_change(tmp_path):
    (tmp_path / "a.csv").write_text("time,power")
    before = fingerprint(tmp_path, tmp_path / "out")
    (tmp_path / "slurm-1.out").write_text("started")
    assert fingerprint(tmp_path, tmp_path / "out") == before
    (tmp_path / "b.csv").write_text("time,power")
    assert fingerprint(tmp_path, tmp_path / "out") != before
