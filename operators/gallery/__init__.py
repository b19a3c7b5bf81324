"""Test matrices, each written from its definition. The default sizes are those of the sources.

A dense matrix comes as an array, a sparse one as a `scipy.sparse.csr_array`, and one with a faster
product as an operator. The random ones take `rng`, whose default of 0 gives the same matrix every
time. They may be compressed with the same seed, because their Gaussian numbers are not that seed's.

Examples
--------
>>> olr.svd(ops.gallery.shaw(1000), atol=1e-6, rng=0).rank
12
"""

from operators.gallery._hard import delta, kahan, spikes, staircase
from operators.gallery._ill_posed import baart, foxgood, gravity, inverse_laplace, shaw, wing
from operators.gallery._images import dead_leaves, patch_graph
from operators.gallery._potentials import rational, resistor_lattice, ridge, schur, single_layer
from operators.gallery._random import factor_gaussian, fast, slow, sparse, with_spectrum
from operators.gallery._toeplitz import fgn, random_toeplitz, rq

__all__ = [
    "baart",
    "dead_leaves",
    "delta",
    "factor_gaussian",
    "fast",
    "fgn",
    "foxgood",
    "gravity",
    "inverse_laplace",
    "kahan",
    "patch_graph",
    "random_toeplitz",
    "rational",
    "resistor_lattice",
    "ridge",
    "rq",
    "schur",
    "shaw",
    "single_layer",
    "slow",
    "sparse",
    "spikes",
    "staircase",
    "wing",
    "with_spectrum",
]
