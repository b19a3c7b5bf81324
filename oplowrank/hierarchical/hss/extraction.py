"""Entries of an HSS matrix, from only the nodes that hold their rows and columns."""

import numpy as np

from oplowrank.hierarchical.hss.form import Form
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.numerics.dense import Array, ct, double


def extract(tree: Tree, form: Form, rows: Array, cols: Array) -> Array:
    """The block of the caller's `rows` by `cols`, in double precision."""
    places = tree.to_caller(np.arange(tree.n)) if tree.order is not None else None
    (i, row_of), (j, col_of) = (
        np.unique(index if places is None else places[index], return_inverse=True)
        for index in (rows, cols)
    )
    dtype = double(form.D.data.dtype)
    block = np.empty((len(i), len(j)), dtype)
    edges = np.append(0, form.D.rows.cumsum())
    row_edges, col_edges = np.searchsorted(i, edges), np.searchsorted(j, edges)

    def visit(height: int, node: int) -> tuple[Array, Array]:
        """Fill the node's part of the block, and return the wanted rows of its two full bases."""
        first, last = node << height, node + 1 << height
        r, c = slice(row_edges[first], row_edges[last]), slice(col_edges[first], col_edges[last])
        if height < tree.depth:
            U, V = (
                basis.matrix(node).astype(dtype, copy=False) for basis in form.levels[height][:2]
            )
        else:
            U = V = np.empty((tree.n, 0))
        if r.start == r.stop and c.start == c.stop:
            return U[:0], V[:0]
        if not height:
            own_rows, own_cols = i[r] - edges[node], j[c] - edges[node]
            block[r, c] = form.D.matrix(node)[np.ix_(own_rows, own_cols)]
            return U[own_rows], V[own_cols]

        (U1, V1), (U2, V2) = visit(height - 1, 2 * node), visit(height - 1, 2 * node + 1)
        _, _, B12, B21 = form.levels[height - 1]
        block[r, c][: len(U1), len(V1) :] = U1 @ B12.matrix(node) @ ct(V2)
        block[r, c][len(U1) :, : len(V1)] = U2 @ ct(V1 @ B21.matrix(node))
        k, m = U1.shape[1], U1.shape[1] + U2.shape[1]
        return np.vstack([U1 @ U[:k], U2 @ U[k:m]]), np.vstack([V1 @ V[:k], V2 @ V[k:m]])

    visit(tree.depth, 0)
    return block[np.ix_(row_of, col_of)]
