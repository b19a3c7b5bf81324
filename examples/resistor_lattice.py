"""Compress the transfer matrix of a resistor lattice (Halko, Martinsson and Tropp 2011, 7.1).

A square lattice has a square hole. Potentials on the ring around the hole set up an equilibrium,
which is read on the outer ring. So each product is a sparse solve, here with 142,044 unknowns.
"""

import numpy as np
import scipy.sparse as sp

import operators as ops
import oplowrank as olr


def transfer(outer: int = 400, inner: int = 134) -> olr.LinearOperator:
    """From the inner ring to the outer one, given the nodes along a side of each."""
    across = np.abs(2 * np.arange(outer) - (outer - 1)) + 1
    ring = np.maximum.outer(across, across).ravel()  # the side of the ring that a node is on
    free, driven = np.flatnonzero(ring > inner), np.flatnonzero(ring == inner)
    L = ops.laplacian((outer, outer), boundary="neumann")[free]
    read = sp.eye_array(len(free), format="csr")[ring[free] == outer]
    return read @ ops.SparseInverse(L[:, free]) @ -L[:, driven]


def main(outer: int = 400, inner: int = 134) -> None:
    B = transfer(outer, inner)
    print(f"The {B.shape[0]} x {B.shape[1]} transfer matrix of a resistor lattice\n")
    print(f"{'rtol':>8}{'rank':>6}{'error':>10}{'solves':>8}")
    for rtol in (1e-4, 1e-8, 1e-11):
        F = olr.svd(B, rtol=rtol, rng=0)
        print(f"{rtol:>8.0e}{F.rank:>6}{F.error / F.s[0]:>10.1e}{F.products:>8}")


if __name__ == "__main__":
    main()
