"""Finite element systems from scikit-fem, with their boundary values imposed in three ways."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import dd, ddot, grad
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.general import divergence
from skfem.models.poisson import laplace, unit_load, vector_laplace


class Model(NamedTuple):
    """K u = f, with u = `values` where it is `fixed`."""

    K: Any
    f: np.ndarray
    fixed: np.ndarray  # a mask
    values: np.ndarray
    fields: np.ndarray  # a label for each unknown: those with one label share their units

    def system(self, boundary: str) -> tuple[Any, np.ndarray, np.ndarray]:
        """A, b and the fields, by "elimination", by "identity" rows or by a "penalty"."""
        K, free, u = sp.csr_array(self.K), ~self.fixed, self.values * self.fixed
        if boundary == "elimination":
            return K[free][:, free], (self.f - K @ u)[free], self.fields[free]
        if boundary == "identity":
            A = sp.diags_array(1.0 * free) @ K + sp.diags_array(1.0 * self.fixed)
            return sp.csr_array(A), np.where(free, self.f, u), self.fields
        penalty = 1e20 * abs(K).max() * self.fixed
        return sp.csr_array(K + sp.diags_array(penalty)), self.f + penalty * u, self.fields


def _square(cells: int) -> skfem.MeshTri:
    return skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)


def _mask(size: int, dofs: Any) -> np.ndarray:
    return np.isin(np.arange(size), dofs)


def _scalar(basis: skfem.Basis, K: Any) -> Model:
    x = basis.doflocs[0]
    return Model(
        K, unit_load.assemble(basis), _mask(basis.N, basis.get_dofs().all()), 1 + x, x > 0.4
    )


def poisson(cells: int) -> Model:
    basis = skfem.Basis(_square(cells), skfem.ElementTriP1())
    return _scalar(basis, laplace.assemble(basis))


def poisson_3d(cells: int) -> Model:
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, cells + 1)] * 3)
    basis = skfem.Basis(mesh, skfem.ElementTetP1())
    return _scalar(basis, laplace.assemble(basis))


def convection(cells: int) -> Model:
    basis = skfem.Basis(_square(cells), skfem.ElementTriP1())
    wind = skfem.BilinearForm(lambda u, v, _: (20 * grad(u)[0] + 10 * grad(u)[1]) * v)
    return _scalar(basis, laplace.assemble(basis) + wind.assemble(basis))


def _elastic_basis(cells: int) -> skfem.Basis:
    return skfem.Basis(_square(cells), skfem.ElementVector(skfem.ElementTriP1()))


def elasticity(cells: int) -> Model:
    """A steel sheet that is clamped on the left and hangs under its weight, in SI units."""
    basis = _elastic_basis(cells)
    K = linear_elasticity(*lame_parameters(2e11, 0.3)).assemble(basis)
    weight = skfem.LinearForm(lambda v, _: -7.8e4 * v[1]).assemble(basis)
    fixed = _mask(basis.N, basis.get_dofs(lambda x: x[0] == 0).all())
    return Model(K, weight, fixed, np.zeros(basis.N), np.arange(basis.N) % 2)


def rigid_motions(cells: int) -> np.ndarray:
    """Two translations and the rotation of the sheet of `elasticity`."""
    x, y = _elastic_basis(cells).doflocs
    along = np.arange(len(x)) % 2 == 0
    return np.column_stack([along, ~along, np.where(along, -y, x)])


def stokes(cells: int) -> Model:
    """Taylor-Hood elements for a flow that enters on the left and leaves freely on the right."""
    velocity = skfem.Basis(_square(cells), skfem.ElementVector(skfem.ElementTriP2()))
    B = divergence.assemble(velocity, velocity.with_element(skfem.ElementTriP1()))
    K = sp.block_array([[vector_laplace.assemble(velocity), B.T], [B, None]])
    n, (x, y) = K.shape[0], velocity.doflocs
    inflow = np.zeros(n)
    inflow[: velocity.N] = (x == 0) * np.sin(np.pi * y) * (np.arange(velocity.N) % 2 == 0)
    walls = velocity.mesh.facets_satisfying(lambda x: x[0] < 1, boundaries_only=True)
    fixed = _mask(n, velocity.get_dofs(walls).all())
    return Model(K, np.zeros(n), fixed, inflow, np.arange(n) >= velocity.N)


def plate(cells: int) -> Model:
    """A clamped Kirchhoff plate under a uniform load, by Morley's element."""
    basis = skfem.Basis(_square(cells), skfem.ElementTriMorley())
    K = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v))).assemble(basis)
    fixed, slopes = _mask(basis.N, basis.get_dofs().all()), _mask(basis.N, basis.facet_dofs)
    return Model(K, unit_load.assemble(basis), fixed, np.zeros(basis.N), slopes)
