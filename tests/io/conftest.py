import pytest

from jfda.io import read_curves


@pytest.fixture
def read(tmp_path):
    def call(content, name="in.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_curves(tmp_path / name, **options)

    return call
