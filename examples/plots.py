"""Draw the three plots for one covariance matrix: `python examples/plots.py OUT.png`."""

import sys

import numpy as np
from matplotlib.figure import Figure

import operators as ops
import oplowrank as olr


def figure(n: int = 4000) -> Figure:
    A = ops.Toeplitz(1 / (1 + (np.arange(n) / 50) ** 2)).shift(1e-3)
    b = np.random.default_rng(0).standard_normal(n)

    picture = Figure(figsize=(12.5, 3.7), layout="constrained")
    left, middle, right = picture.subplots(1, 3)
    olr.plot.hss(olr.hss(A, rtol=1e-8, rng=0), ax=left)
    olr.plot.spectrum(olr.svd(A[: n // 2, n // 2 :], rtol=1e-8, rng=0), ax=middle)
    middle.set_title("Its upper right block")

    runs = {"plain": olr.cg(A, b, maxiter=250, strict=False)}
    for rtol in ("1e-3", "1e-4", "1e-8"):
        M = olr.preconditioners.hss(A, rtol=float(rtol), rng=0)
        runs[f"HSS to {rtol}"] = olr.cg(A, b, M=M)
    olr.plot.convergence(runs, ax=right).set_title("CG, once the preconditioner is built")
    return picture


if __name__ == "__main__":
    figure().savefig(sys.argv[1] if len(sys.argv) > 1 else "plots.png", dpi=90)
