import pytest

import firmext as fx


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """A function that saves text or bytes as a file, and reads a panel from it."""
    folder = tmp_path_factory.mktemp("files")

    def read(content, name="plants.csv", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return fx.read_panel(folder / name, **{"entity": "plant", "time": "year"} | options)

    return read
