"""The foundation of examples/foundation_fine.toml as a plain scikit-fem script.

It assembles, condenses and solves afresh for each run, as a user's own script would.
"""

import numpy as np
from skfem import (
    Basis,
    BilinearForm,
    ElementQuad1,
    ElementVector,
    FacetBasis,
    LinearForm,
    MeshQuad,
    condense,
    solve,
)
from skfem.helpers import ddot, sym_grad, trace

WIDTH, DEPTH, FOOTING, PRESSURE, POISSON = 60.0, 30.0, 5.0, 0.2, 0.3


@BilinearForm
def stiffness(u, v, w):
    shear = w.young / (2 * (1 + POISSON))
    lame = 2 * shear * POISSON / (1 - 2 * POISSON)
    strain, virtual = sym_grad(u), sym_grad(v)
    return 2 * shear * ddot(strain, virtual) + lame * trace(strain) * trace(virtual)


@LinearForm
def footing(v, _):
    return -PRESSURE * v[1]


class PlainFoundation:
    """All that does not depend on the modulus is made once."""

    def __init__(self, across=60, down=30):
        mesh = MeshQuad.init_tensor(
            np.linspace(0, WIDTH, across + 1), np.linspace(0, DEPTH, down + 1)
        )
        element = ElementVector(ElementQuad1())
        self.basis = Basis(mesh, element, intorder=3)
        loaded = mesh.facets_satisfying(lambda p: np.isclose(p[1], DEPTH) & (p[0] < FOOTING))
        self.load = footing.assemble(FacetBasis(mesh, element, facets=loaded))
        x, y = mesh.p
        horizontal, vertical = self.basis.nodal_dofs
        self.held = np.concatenate([horizontal[(x == 0) | (x == WIDTH)], vertical[y == 0]])
        self.watched = vertical[(x == 0) & (y == DEPTH)][0]
        self.points = np.array(self.basis.global_coordinates()).reshape(2, -1).T

    def uy(self, young):
        """The vertical displacement under the footing, for the modulus at `points`."""
        matrix = stiffness.assemble(self.basis, young=young.reshape(self.basis.nelems, -1))
        return solve(*condense(matrix, self.load, D=self.held))[self.watched]
