"""Solve with a Schur complement, whose every product is a PDE solve. This is `make demo`."""

import time

import numpy as np

import operators as ops
import oplowrank as olr


def schur(length: int, width: int, seed: int = 0) -> olr.LinearOperator:
    """Diffusion with coefficients from 1e-3 to 1e3, condensed onto the grid's middle line."""
    rng = np.random.default_rng(seed)
    edges = [(length + 1, width), (length, width + 1)]
    coefficients = tuple(10 ** rng.uniform(-3, 3, shape) for shape in edges)
    L = ops.laplacian((length, width), coefficients=coefficients)
    return ops.SchurComplement(L, np.arange(length) * width + width // 2)


def main(length: int = 768, width: int = 33) -> None:
    S = schur(length, width)
    b = np.random.default_rng(1).standard_normal(length)
    print(f"The Schur complement of a {length} x {width} diffusion problem onto its middle line\n")
    print(f"{'':10}{'products':>10}{'iterations':>12}{'time':>10}{'residual':>11}")
    for name in ("HSS + CG", "plain CG"):
        A, start = olr.counted(S), time.perf_counter()
        M = olr.preconditioners.hss(A, rng=0) if name == "HSS + CG" else None
        solution = olr.cg(A, b, M=M, rtol=1e-8)
        seconds = time.perf_counter() - start
        print(
            f"{name:10}{A.products:>10}{solution.iterations:>12}{seconds:>8.2f} s"
            f"{solution.residual:>11.1e}"
        )


if __name__ == "__main__":
    main()
