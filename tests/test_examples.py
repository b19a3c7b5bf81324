import doctest
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

from examples import co2_gaussian_process as gp
from examples import plots, schur_complement, tutorial

ROOT = Path(__file__).parent.parent


def test_co2_matches_dense_cholesky(data):
    days, y = gp.read(data("co2-ppm-daily.csv"))
    _, logdet, solution = gp.fit(gp.covariance(days), y)
    assert logdet == pytest.approx(-32350.3468, abs=0.01)
    assert y @ solution.x == pytest.approx(33995.105, abs=0.001)
    assert solution.iterations <= 4


@pytest.mark.parametrize("line", ["2000-01-02,", "2000-01-02,316,5", "01/02/2000,3", "2000,3"])
def test_co2_names_a_line_that_it_cannot_read(line, tmp_path):
    path = tmp_path / "co2.csv"
    path.write_text(f"date,value\n2000-01-01,316.1\n{line}\n")
    with pytest.raises(ValueError, match="line 3"):
        gp.read(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_co2_reads_what_a_spreadsheet_saves(encoding, tmp_path):
    path = tmp_path / "co2.csv"
    path.write_bytes("Date; Value\r\n2000-03-01; 3\r\n;\r\n2000-02-28; 1\r\n".encode(encoding))
    np.testing.assert_equal(gp.read(path), ([0, 2], [-1, 1]))


def test_the_demo(capsys):
    schur_complement.main(300, 9)
    ours, plain = (line.split() for line in capsys.readouterr().out.splitlines()[-2:])
    assert 3 * int(ours[3]) < int(plain[2])
    assert max(float(ours[-1]), float(plain[-1])) <= 1e-8


def test_the_readme():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    names = {}
    exec(example, names)
    A, b, x = names["A"], names["b"], names["solution"].x
    assert np.linalg.norm(b - A @ x) <= 1e-8 * np.linalg.norm(b)


def test_the_picture_of_the_readme():
    *_, convergence = plots.figure(600).axes[:3]
    plain, *preconditioned = (line.get_ydata()[-1] for line in convergence.lines)
    assert max(preconditioned) <= 1e-8 < plain


def test_the_tutorial_and_its_picture_show_the_same_right_curve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = {}
    exec(doctest.script_from_examples((ROOT / "docs/tutorial.md").read_text("utf-8")), page)
    column = 1 / (1 + (page["t"] / 0.1) ** 2)
    column[0] += 0.01
    truth = page["y"] - 0.01 * scipy.linalg.solve_toeplitz(column, page["y"])  # K x = y - σ² x

    drawn = tutorial.figure(tutorial.compute()).axes[2].lines[1].get_ydata()
    np.testing.assert_allclose(page["smooth"], truth, atol=1e-6)
    np.testing.assert_allclose(drawn, truth, atol=1e-6)


def test_importing_loads_neither_the_catalogue_nor_what_can_wait():
    code = """if True:
        import sys, oplowrank
        assert "operators" not in sys.modules
        import operators
        assert not {"pyamg", "tqdm", "matplotlib", "dask", "scipy.io"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
