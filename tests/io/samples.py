"""A small result of each kind that can be saved, and the matrix that it stands for.

`python -m tests.io.samples FOLDER` saves those that the folder lacks. A file that is committed is
never made again: it stands for the files that users have.
"""

import sys
from pathlib import Path

import numpy as np

import oplowrank as olr
from oplowrank.preconditioners._scaling import Scaling

N = 26


def samples(dtype=np.float64):
    """For each name, a function that makes the result, and its matrix to about 1e-4."""
    dtype, i = np.dtype(dtype), np.arange(N)
    phase = np.exp(0.3j * i) if dtype.kind == "c" else np.ones(N)
    x = (7 * i) % N / N  # points out of order
    low = (phase[:, None] / np.add.outer(5.0 + i, np.arange(17))).astype(dtype)
    gram = (low @ low.conj().T).astype(dtype)
    K = np.exp(-abs(np.subtract.outer(x, x))) * np.outer(phase, phase.conj()) + np.eye(N)
    G = (K + np.outer(np.sin(i), np.cos(2 * i)) / 4).astype(dtype)
    K = ((K + K.conj().T) / 2).astype(dtype)
    d = (8.0 ** (i % 7)).astype(np.finfo(dtype).dtype)
    uneven, unequal, indefinite = d[:, None] * K * d, d[:, None] * G, K - 3 * np.eye(N, dtype=dtype)
    options, inv = {"rtol": 1e-5, "rng": 0}, np.linalg.inv

    def hss(M):
        return olr.hss(M, points=x, leaf_size=7, **options)

    def preconditioner(M):
        return olr.preconditioners.hss(M, leaf_size=13, rank=13, rng=0)

    def nystrom():
        return olr.preconditioners.nystrom(olr.aslinearoperator(gram, psd=True), 0.1, rank=8, rng=0)

    shifted = inv(gram + 0.1 * np.eye(N))
    return {
        "svd": (lambda: olr.svd(low, **options), low),
        "eigen": (lambda: olr.eigh(-gram, **options), -gram),
        "eigen-nystrom": (lambda: olr.nystrom(gram, **options), gram),
        "range": (lambda: olr.range_finder(low, **options), low),
        "qr": (lambda: olr.qr(low, **options), low),
        "lu": (lambda: olr.lu(low, **options), low),
        "id": (lambda: olr.interpolative(low, **options), low),
        "id-rows": (lambda: olr.interpolative(low, axis=0, **options), low),
        "cur": (lambda: olr.cur(low, **options), low),
        "hss": (lambda: hss(K), K),
        "hss-general": (lambda: (2 * hss(G).H).shift(1j), 2 * G.conj().T + 1j * np.eye(N)),
        "hss_cholesky": (lambda: hss(K).factor(), inv(K)),
        "hss_sqrt": (lambda: hss(K).factor().sqrt(), K),  # times its adjoint
        "hss_ulv": (lambda: hss(G).factor(), inv(G)),
        "hss_ulv-hermitian": (lambda: hss(indefinite).factor(), inv(indefinite)),
        "hss_preconditioner": (lambda: preconditioner(K), inv(K)),
        "hss_preconditioner-scaled": (lambda: preconditioner(uneven), inv(K) / np.outer(d, d)),
        "hss_preconditioner-general": (lambda: preconditioner(unequal), inv(G) / d),
        "nystrom_preconditioner": (nystrom, shifted),
        "scaled_nystrom_preconditioner": (
            lambda: Scaling(d, d).of(nystrom()),
            d[:, None] * shifted * d,
        ),
        "diagonal": (lambda: olr.preconditioners.jacobi(G), np.diag(1 / G.diagonal())),
    }


if __name__ == "__main__":
    for name, (make, _) in samples().items():
        if not (path := Path(sys.argv[1], f"{name}.npz")).exists():
            olr.save(path, make())
