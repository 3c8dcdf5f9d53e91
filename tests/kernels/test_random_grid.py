import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from firmext import kernels


def twin(nodes, values, means, sd, log_density=0.0):
    squares = (((nodes - means[:, None]) / sd) ** 2).sum(axis=-1)
    return softmax(-squares / 2 - log_density, axis=1) @ values


@pytest.mark.parametrize("axes", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("sd", [2.0, 0.3, 0.03, 0.002])
def test_agrees_with_its_twin_at_any_bandwidth(isa, axes, sd):
    generator = np.random.default_rng(axes)
    nodes, means = (
        50 + generator.uniform(-1, 1, (203, axes)),
        50 + generator.normal(size=(75, axes)),
    )
    values, log_density = generator.normal(size=(203, 70)), generator.normal(size=203)
    spread = sd * generator.uniform(1, 2, axes)
    np.testing.assert_allclose(
        kernels.random_grid_expectation(nodes, values, means, spread, log_density),
        twin(nodes, values, means, spread, log_density),
        atol=1e-13 + 1e-14 / sd**2,
    )


@given(st.integers(1, 140), st.integers(0, 70), st.integers(0, 6), st.integers(0))
def test_any_numbers_of_nodes_means_and_functions(isa, count, n_means, functions, seed):
    generator = np.random.default_rng(seed)
    nodes, means = generator.normal(size=(count, 2)), generator.normal(size=(n_means, 2))
    values = generator.normal(size=(count, functions))
    ours = kernels.random_grid_expectation(nodes, values, means, 0.5)
    assert ours.shape == (n_means, functions)
    np.testing.assert_allclose(ours, twin(nodes, values, means, 0.5), atol=1e-12)
