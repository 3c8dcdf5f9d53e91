import warnings

import pytest

import firmext as fx


@pytest.fixture(autouse=True)
def quiet():
    """The tests read a result's own list of warnings."""
    with warnings.catch_warnings(action="ignore", category=fx.FirmextWarning):
        yield
