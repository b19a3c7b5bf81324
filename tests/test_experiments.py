"""A part of the papers' experiments, against the published figures. `make papers` runs them all."""

import dataclasses
import re
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import oplowrank as olr
from experiments import EXPERIMENTS, measure, shabat
from experiments.__main__ import main
from experiments.table import Claim, Figure, line, misses
from operators import gallery


def assert_met(rows):
    for row in rows:
        assert any(isinstance(cell, Figure | Claim) for cell in row)
        assert not misses(row), line(row)


@pytest.mark.parametrize(
    ("name", "trials", "rows"),
    [
        ("woolfe-1", 1, 2),
        ("woolfe-3", 1, 5),
        ("woolfe-4", 1, 1),
        ("woolfe-5", 1, 1),
        ("woolfe-6", 1, 1),
        ("halko-7.1", 5, 4),
        ("halko-4.2", 2, 4),
        ("pan-5.1", 7, 2),
        ("pan-5.2", 7, 1),
        ("pan-5.5", 5, 1),
        ("pan-5.6", 1, 2),
        ("pan-5.7", 1, 3),
        ("luan-6.6", 21, 1),
        ("luan-C", 2, 1),
    ],
)
def test_the_first_rows(name, trials, rows):
    assert_met(islice(EXPERIMENTS[name].rows(trials), rows))


def test_the_orderings_of_shabat_et_al_at_a_smaller_size():
    assert_met(islice(shabat.forms.rows(1, n=400), 2))
    assert_met(islice(shabat.power_steps.rows(1, n=400), 1))
    assert_met(islice(shabat.image.rows(1, shape=(300, 500)), 1))


def test_no_rank_3_reaches_the_error_of_pans_table_5_6():
    _, r, least, *cells = next(EXPERIMENTS["pan-5.6"].rows(1))
    assert (r, least) == (3, pytest.approx(1 / (16 * np.log(2)), rel=1e-3))
    assert all(cell.impossible and cell.ours >= 0.99 * least for cell in cells)


@pytest.mark.parametrize(("scale", "kind"), [(1, complex), (1e-15, float)])
def test_errors_are_measured_as_lapack_does(scale, kind):
    A = scale * gallery.with_spectrum((90, 70), 0.97 ** np.arange(70), dtype=kind)
    F = olr.svd(A, 5, rng=0)
    exact = pytest.approx(np.linalg.norm(A - F.to_dense(), 2), rel=0.01, abs=0)
    assert measure.error(A, F) == exact
    assert measure.lazy_error(A, F) == exact


def test_a_figure_is_missed_at_ten_times_what_is_published_or_possible():
    met = Figure(1, 9), Figure(1, 99, median=9), Figure(1, 900, least=100), Claim(1, 0, 2)
    missed = Figure(1, 11), Figure(1, np.nan), Figure(1, 1100, least=100), Claim(3, 0, 2)
    assert (misses(met), misses(missed)) == (0, 4)
    assert line([2, *met[1:3], missed[0]]) == "| 2 | 1 / 99‡ (9) | 1† / 900 | 1 / 11 MISSED |"


def test_the_command_prints_a_table_and_fails_on_a_miss(capsys, monkeypatch):
    assert main(["woolfe-3", "luan-C", "--trials", "1"]) == 0
    assert re.search(r"\| 1 \| 1.0e-10 \| 2.8e-10 / .*\| subsample ", capsys.readouterr().out, re.S)
    worse = dataclasses.replace(EXPERIMENTS["woolfe-3"], rows=lambda _: [[Figure(1, 20)]])
    monkeypatch.setitem(EXPERIMENTS, "woolfe-3", worse)
    assert main(["woolfe-3"]) == 1
    with pytest.raises(SystemExit):
        main(["wolfe"])
    assert "no such experiment: wolfe" in capsys.readouterr().err


def test_the_docs_show_every_experiment_and_every_matrix():
    docs = Path(__file__).parents[1] / "docs"
    shown = re.findall(
        r"^`(\S+)`: .* Trials: (\d+)\.$", (docs / "experiments.md").read_text("utf-8"), re.M
    )
    assert dict(shown) == {name: str(e.trials) for name, e in EXPERIMENTS.items()}
    assert set(gallery.__all__) <= set(
        re.findall(r"`(\w+)", (docs / "gallery.md").read_text("utf-8"))
    )
