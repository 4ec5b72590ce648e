"""Rules for powers of an eigenvalue."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epde_pde.lift.rational import RationalBasis


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(0.01, 1), st.floats(-20, 20), st.floats(0.6, 9), st.floats(-11, -2))
def test_a_power_meets_its_tolerance_in_any_unit(s, start, decades, digits):
    low, high = 10**start, 10 ** (start + decades)
    basis = RationalBasis.between(low, high, low / 20)
    coefficients, eigenvalues = basis.power(s - 1, 10**digits), np.geomspace(low, high, 5000)
    values = basis(eigenvalues, len(coefficients)) @ coefficients
    assert values * eigenvalues == pytest.approx(eigenvalues**s, rel=1.1 * 10**digits, abs=0)


def test_six_decades_take_few_factorizations_and_solves():
    basis = RationalBasis.between(1, 1e6, 0.05)
    assert len(basis.poles) <= 7
    assert len(basis.power(-0.5, 1e-6)) <= 32
    assert basis.power(0.0, 1e-12) == pytest.approx([1])
