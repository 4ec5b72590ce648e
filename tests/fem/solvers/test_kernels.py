"""Rewritten forms keep their values."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import square, unknown
from ufl import dx, grad, inner

from epde_pde.fem.forms.kernels import with_own_rules, with_products


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("cell", "term", "measure", "rules"),
    [
        ("triangle", lambda u: u**3 - u**5 / 2, dx, 2),
        ("triangle", lambda u: u**3, dx(degree=2), 1),
        ("triangle", lambda u: ufl.exp(u) + u**7, dx, 1),
        ("triangle", lambda u: 1 / (2 + u) + u**4, dx, 1),
        ("quadrilateral", lambda u: u**3, dx, 1),
    ],
)
def test_only_exact_rules_are_changed(cell, term, measure, rules):
    domain = square(2, cell_type=mesh.CellType[cell])
    domain.geometry.x[:, 0] *= 1 + domain.geometry.x[:, 1]
    u, v = unknown(domain, initial=lambda x: np.cos(5 * x[0] + 3 * x[1]))
    form = ufl.algorithms.expand_derivatives(-(inner(grad(u), grad(v)) + term(u) * v) * measure)
    rewritten = with_products(with_own_rules(form))
    given, got = (fem.assemble_vector(fem.form(each)).array for each in (form, rewritten))
    assert got == pytest.approx(given, abs=1e-13)
    assert len(rewritten.integrals()) == rules
