import zipfile

import pytest

from geosae import InputError
from geosae.inputs.archives import open_member


@pytest.fixture
def archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as made:
        made.writestr("t.csv", "a\n1\n")
    with zipfile.ZipFile(tmp_path / "t.zip") as opened:
        yield opened


def test_a_member_is_read(archive):
    with open_member(archive, "t.csv") as file:
        assert file.read() == b"a\n1\n"


@pytest.mark.parametrize(
    ("method", "flags", "cause"),
    [(9, 0, "deflate64"), (98, 0, "ppmd"), (77, 0, "77"), (8, 1, "password"), (99, 1, "password")],
)
def test_a_member_that_python_cannot_unpack_is_refused_in_words(archive, method, flags, cause):
    member = archive.getinfo("t.csv")
    member.compress_type, member.flag_bits = method, flags
    with pytest.raises(InputError, match=rf"t\.csv in .*t\.zip .*{cause}.*Unpack the zip"):
        open_member(archive, "t.csv")
