"""Pictures of results, by Matplotlib. Each draws on `ax` or a new figure, and returns the axes."""

from __future__ import annotations

import importlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from oplowrank.hierarchical.hss.cholesky import CholeskyInverse, SquareRoot
from oplowrank.hierarchical.hss.matrix import HSS
from oplowrank.hierarchical.hss.ulv import ULVInverse
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.lowrank import results
from oplowrank.numerics.dense import Array, ct, double
from oplowrank.preconditioners._hss import HSSPreconditioner
from oplowrank.preconditioners._nystrom import Nystrom
from oplowrank.solvers.solution import Solution

__all__ = ["convergence", "hss", "spectrum"]

_LABELLED, _OUTLINED, _DRAWN = 16, 64, 2048  # the most nodes in a level that is so treated
_DENSE = "0.55"  # the grey of a diagonal block


def _matplotlib(module: str) -> Any:
    try:
        importlib.import_module("matplotlib")
    except ImportError as error:
        raise ImportError('plots need Matplotlib: pip install "oplowrank[plot]"') from error
    return importlib.import_module(f"matplotlib.{module}")


def _axes(ax: Any) -> Any:
    return _matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def _whole_ticks() -> Any:
    return _matplotlib("ticker").MaxNLocator(
        "auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1
    )


def hss(H: Any, *, ax: Any = None) -> Any:
    """The blocks of an HSS matrix, in the order of its tree and coloured by rank. Grey is dense.

    Parameters
    ----------
    H : HSS matrix, its factor, or an HSS preconditioner
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> ax = olr.plot.hss(olr.hss(ops.Toeplitz(1 / (1 + np.arange(500))), rng=0))
    >>> ax.figure.savefig("blocks.png")
    """
    tree, ranks = _node_ranks(H)
    ax, collection = _axes(ax), _matplotlib("collections").PolyCollection
    # A rank is that of a node's whole block row, so a block has at most the lesser of two.
    ranks = [np.minimum(k[0::2], k[1::2]).repeat(2) for k in ranks]
    highest = max((int(k.max()) for k in ranks), default=0)
    colours = _matplotlib("cm").ScalarMappable(_matplotlib("colors").Normalize(0, highest or 1))

    lowest = max(0, tree.depth - _DRAWN.bit_length() + 1)  # below it, all is under a pixel
    for height in range(lowest, tree.depth + 1):
        edges = np.concatenate([[0], tree.rows(height).cumsum()])
        nodes = np.arange(len(edges) - 1)
        outline = {"edgecolors": "white", "linewidths": 0.5 * (len(nodes) <= _OUTLINED)}
        if height == lowest:
            ax.add_collection(collection(_boxes(edges, nodes, nodes), fc=_DENSE, **outline))
        if height < tree.depth:
            boxes, k = _boxes(edges, nodes, nodes ^ 1), ranks[height]
            ax.add_collection(collection(boxes, array=k, norm=colours.norm, **outline))
            for box, rank in zip(boxes, k, strict=True) if len(nodes) <= _LABELLED else ():
                light = np.dot(colours.to_rgba(rank), [0.3, 0.6, 0.1, 0]) > 0.5
                style = {"color": "black" if light else "white", "size": 5 + 12 / len(nodes) ** 0.7}
                ax.text(*box.mean(axis=0), str(rank), ha="center", va="center_baseline", **style)

    order = "" if tree.order is None else ", in the order of the tree"
    ax.set(
        xlim=(0, tree.n), ylim=(tree.n, 0), aspect="equal", xlabel="column", ylabel="row" + order
    )
    ax.locator_params(nbins=4, integer=True)
    ax.set_title(f"HSS of order {tree.n:,}{_error_words(H)}")
    ax.figure.colorbar(colours, ax=ax, label="rank", ticks=_whole_ticks())
    return ax


def _node_ranks(H: Any) -> tuple[Tree, list[Array]]:
    """The tree, and the rank of each node below the root, from the leaves up."""
    if isinstance(H, HSS):
        return H._tree, [level.U.cols for level in H._form.levels]
    F = H._factor if isinstance(H, HSSPreconditioner) else H
    F = F._W if isinstance(F, CholeskyInverse) else F
    if isinstance(F, SquareRoot):
        return F._tree, [step.C.cols for step in F._steps[:-1]]
    if isinstance(F, ULVInverse):
        return F._tree, [step.Z.cols for step in F._steps[:-1]]
    raise TypeError(f"plot.hss needs an HSS matrix or its factor, not {type(H).__name__}")


def _boxes(edges: Array, rows: Array, cols: Array) -> Array:
    """The corners of the blocks between pairs of nodes, of shape (blocks, 4, 2)."""
    x, y = edges[cols[:, None] + [0, 1, 1, 0]], edges[rows[:, None] + [0, 0, 1, 1]]
    return np.stack([x, y], axis=2)


def _error_words(result: Any) -> str:
    error = getattr(result, "error", None)
    return "" if error is None else f", error ≤ {error:.2e}"


def spectrum(F: Any, *, ax: Any = None, label: str | None = None) -> Any:
    """The singular values of a low-rank result, with its certified error.

    Each singular value of the operator is within the band about that of the result, and all later
    ones are under the line. Negative eigenvalues are shown by their magnitude, with open markers.

    Parameters
    ----------
    F : low-rank factorization, or Nyström preconditioner
    ax : matplotlib.axes.Axes, optional
    label : str, optional
        For the legend, where several results share the axes.

    Examples
    --------
    >>> F = olr.svd(1 / np.add.outer(np.arange(1, 301), np.arange(300)), rtol=1e-8, rng=0)
    >>> olr.plot.spectrum(F).figure.savefig("spectrum.png")
    """
    values, error = _values(F), getattr(F, "error", None)
    ax, j, sizes = _axes(ax), np.arange(1, len(values) + 1), np.abs(values)
    name = "eigenvalue" if isinstance(F, results.Eigen | Nystrom) else "singular value"
    dots = {"marker": "o", "markersize": 4 if len(j) <= 100 else 2}
    [line] = ax.plot(j, sizes, linewidth=1, label=f"{label or name + 's'}, rank {len(j)}", **dots)
    colour, negative = line.get_color(), values < 0
    if negative.any():
        ax.plot(
            j[negative], sizes[negative], ls="", c=colour, mfc="white", label="negative", **dots
        )
    if error is not None:
        ax.axhline(error, color=colour, linestyle="--", label=f"certified error, {error:.2e}")
    if error or sizes.any():
        ax.set_yscale("log")
    if error and len(j):  # the band may reach down to zero, and must not set the limits
        upper, lower = np.stack([j, sizes + error], 1), np.stack([j, sizes - error], 1)[::-1]
        lower[:, 1] = np.maximum(lower[:, 1], 1e-30 * error)
        band = _matplotlib("collections").PolyCollection(
            [np.vstack([upper, lower])], fc=colour, alpha=0.2, linewidths=0
        )
        ax.add_collection(band, autolim=False)
    ax.xaxis.set_major_locator(_whole_ticks())
    ax.set(xlabel="index", ylabel=f"|{name}|" if negative.any() else name)
    ax.legend(loc="upper right", fontsize="small")
    return ax


def _values(F: Any) -> Array:
    if isinstance(F, results.SVD):
        return F.s.astype(float)
    if isinstance(F, results.Eigen | Nystrom):
        return F.eigenvalues.astype(float)
    if not isinstance(F, results.LowRank):
        raise TypeError(f"plot.spectrum needs a low-rank result, not {type(F).__name__}")
    left, right = (X.astype(double(X.dtype)) for X in F._factors())
    R, L = (np.asarray(np.linalg.qr(X, mode="r")) for X in (left, ct(right)))
    return np.linalg.svd(R @ ct(L), compute_uv=False)


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    *more: Solution,
    ax: Any = None,
) -> Any:
    """The residual histories of solutions, side by side. Of several columns, the worst is shown.

    Parameters
    ----------
    solutions, *more : Solution, or a list of them, or a dict of them by their labels
        The default label is the method. The legend adds the products that each took.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> A, b = ops.laplacian((30, 30)), np.ones(900)
    >>> runs = {"plain": olr.cg(A, b), "multigrid": olr.cg(A, b, M=olr.preconditioners.amg(A))}
    >>> olr.plot.convergence(runs).figure.savefig("convergence.png")
    """
    runs = [*_labelled(solutions), *_labelled(more)]
    if not runs:
        raise ValueError("plot.convergence needs at least one solution")
    ax = _axes(ax)
    for label, solution in runs:
        history = solution.history.reshape(len(solution.history), -1).max(axis=1, initial=0)
        outcome = f"{solution.products:,} products" + ", not converged" * (not solution.converged)
        ax.plot(history, label=f"{label}: {outcome}", marker="o" * (len(history) <= 30), ms=4)
    if any(solution.history.any() for _, solution in runs):
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(_whole_ticks())
    ax.set(xlabel="iteration", ylabel="relative residual")
    ax.legend(fontsize="small")
    return ax


def _labelled(solutions: Any) -> Iterator[tuple[str, Solution]]:
    if not isinstance(solutions, Mapping | list | tuple):
        solutions = [solutions]
    pairs = solutions.items() if isinstance(solutions, Mapping) else ((None, s) for s in solutions)
    for label, solution in pairs:
        if not isinstance(solution, Solution):
            raise TypeError(f"plot.convergence needs solutions, not {type(solution).__name__}")
        yield solution.method.split(",")[0].split(" (")[0] if label is None else label, solution
