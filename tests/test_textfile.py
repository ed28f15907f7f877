import pytest

from relearn.errors import RelearnError, RelearnWarning
from relearn.textfile import read_text, replacing

TEXT = "Zoë café\nnaïve\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_is_recognised_with_any_line_end(encoding, tmp_path):
    (tmp_path / "f").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert read_text(tmp_path / "f") == TEXT


@pytest.mark.parametrize("first_line", ["cp1252", "utf-8"])
def test_windows_text_and_a_stray_windows_byte_are_read_with_a_warning(first_line, tmp_path):
    (tmp_path / "f").write_bytes("Zoë café\n".encode(first_line) + "naïve\n".encode("cp1252"))
    with pytest.warns(RelearnWarning, match=r"f:\d: not UTF-8"):
        assert read_text(tmp_path / "f") == TEXT


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "f").write_text("old")
    with pytest.raises(RelearnError, match="Cannot write"), replacing(tmp_path / "f") as scratch:
        scratch.write_text("half")
        raise OSError(28, "No space left on device")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("f", "old")]
