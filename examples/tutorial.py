"""Run the tutorial's steps and draw its picture: `python examples/tutorial.py OUT.png`."""

import sys
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import fftconvolve

import oplowrank as olr

n, noise = 4000, 0.1
t = np.linspace(0, 1, n)
signal = np.sin(30 * t**2)
y = signal + noise * np.random.default_rng(1).standard_normal(n)
kernel = 1 / (1 + (np.linspace(-1, 1, 2 * n - 1) / 0.1) ** 2)


def covariance(X: np.ndarray) -> np.ndarray:
    """K @ X for a block X of n rows, by FFT."""
    return fftconvolve(X, kernel[:, None], mode="same", axes=0)


class Results(NamedTuple):
    H: olr.HSS
    preconditioned: olr.Solution
    plain: olr.Solution
    smooth: np.ndarray


def compute() -> Results:
    K = olr.from_function((n, n), matmat=covariance, psd=True)
    A = K.shift(noise**2)
    H = olr.hss(A, rtol=1e-8, rng=0)
    solution = olr.cg(A, y, M=H.factor())
    return Results(H, solution, olr.cg(A, y), K @ solution.x)


def figure(results: Results) -> Figure:
    picture = Figure(figsize=(12.5, 3.7), layout="constrained")
    left, middle, right = picture.subplots(1, 3)
    olr.plot.hss(results.H, ax=left)

    runs = {"plain": results.plain, "with H.factor()": results.preconditioned}
    olr.plot.convergence(runs, ax=middle).set_title("CG, once H is built")

    right.plot(t, y, ".", color="0.7", markersize=2, label="measurements y")
    right.plot(t, results.smooth, label="smoothed, K x")
    right.set(xlabel="t", ylim=(-2, 1.5), title="The result")
    right.legend(loc="lower left", ncols=2, fontsize="small", markerscale=3)
    return picture


if __name__ == "__main__":
    figure(compute()).savefig(sys.argv[1] if len(sys.argv) > 1 else "tutorial.png", dpi=90)
