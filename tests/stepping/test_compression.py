"""The two ways in which a gradient keeps a long past in few vectors."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from known import relaxation

from epde_pde.stepping.adjoint.compression import CompressedVectors
from epde_pde.stepping.adjoint.transposed import OuterSum, Skeleton
from epde_pde.stepping.communicator import Communicator


@given(st.integers(0, 10**6), st.integers(1, 80), st.floats(-12, -2))
def test_each_field_of_each_vector_is_kept_to_its_own_tolerance(seed, count, digits):
    rng, fields = np.random.default_rng(seed), [np.arange(0, 60, 2), np.arange(1, 60, 2)]
    units = np.tile(10 ** rng.uniform(-100, 100, 2), 30)
    rows = units * np.exp(-np.outer(np.geomspace(1e-3, 1, count), rng.uniform(0, 30, 60)))
    tolerances, vectors = 10**digits * units, CompressedVectors(fields, 60, Communicator())
    assert [vectors.add(row, tolerances[:2]) for row in rows] == list(range(count))
    assert (np.abs(vectors.expanded(vectors.coordinates()) - rows) <= 1.01 * tolerances).all()


def test_500_steps_of_rough_subdiffusion_take_few_vectors():
    rates, vectors = (
        np.geomspace(1, 1e6, 400),
        CompressedVectors([slice(None)], 400, Communicator()),
    )
    for t in np.linspace(0, 1, 501):
        vectors.add(relaxation(t, 0.5, rates), np.array([3e-10]))
    assert vectors.coordinates().shape[1] < 40


@given(st.integers(0, 10**6))
def test_a_skeleton_passes_derivatives_on_as_the_whole_matrix_would(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(9, 4)) @ rng.normal(size=(4, 20)) * 10 ** rng.uniform(-9, 9, 20)
    skeleton, vectors = Skeleton.of(matrix), rng.normal(size=(9, 3))
    total = OuterSum(len(skeleton.kept), 3)
    for _ in range(2):
        total.add(matrix[:, skeleton.kept], vectors)
    total.unfold(skeleton)
    errors = np.abs(total.whole() - 2 * matrix.T @ vectors).max(axis=1)
    assert len(skeleton.kept) == 4 and (errors < 1e-12 * np.abs(matrix).max(axis=0)).all()
