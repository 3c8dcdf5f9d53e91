import pytest

from tests.models.exporters.plants import fit, simulate


@pytest.fixture(scope="package")
def small():
    return simulate(plants=300, years=7, seed=3, foreign_owned=0.3)


@pytest.fixture(scope="package")
def result(small):
    return fit(small, {"status": ["foreign_owned"]}, bootstrap=30)
