import numpy as np
import pandas as pd
import pytest

import operators as ops
import oplowrank as olr

M = np.random.default_rng(0).integers(0, 2, (20, 3))


def frame(*dtypes):
    table = pd.DataFrame(M, columns=list("abc"), index=range(100, 120))
    return table.astype(dict(zip("abc", dtypes, strict=True)))


@pytest.mark.parametrize(
    "dtype", [bool, "boolean", "Int8", "UInt64", "Float32", "category", object]
)
def test_columns_of_any_numeric_type(dtype):
    table = frame(float, dtype, int)
    for A in (table, table.to_numpy()):
        np.testing.assert_array_equal(olr.aslinearoperator(A).to_dense(), M)
    np.testing.assert_allclose(olr.lstsq(table, table["b"], rng=0).x, [0, 1, 0], atol=1e-6)
    np.testing.assert_array_equal(ops.Kernel(np.inner, table).to_dense(), M @ M.T)


def test_single_precision_and_complex_columns_keep_their_type():
    assert olr.aslinearoperator(frame("f4", bool, "Float32")).dtype == np.float32
    assert olr.aslinearoperator(frame(complex, bool, "Int64")).dtype == np.complex128


@pytest.mark.parametrize("dtype", [float, "Float64", "Int64", "boolean", object, "category"])
def test_a_missing_value_is_named(dtype):
    table = frame(float, dtype, float)
    table.loc[107, "b"] = None
    with pytest.raises(ValueError, match="column 'b' of the matrix has a missing .* row 107"):
        olr.svd(table, 1)
    with pytest.raises(ValueError, match="^b has a missing .* row 107"):
        olr.lstsq(M, table["b"])


@pytest.mark.parametrize(
    ("column", "found"),
    [
        (["1.5"] * 20, "text such as '1.5'"),
        (pd.Categorical(["x", "y"] * 10), "text such as 'x'"),
        (pd.date_range("2020", periods=20), "Timestamp"),
    ],
)
def test_a_column_that_is_not_numeric_is_named(column, found):
    with pytest.raises(TypeError, match=f"column 'kind' .* {found}"):
        olr.svd(frame(int, int, int).assign(kind=column), 1)
