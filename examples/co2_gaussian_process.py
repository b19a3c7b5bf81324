"""A Gaussian process on 67 years of daily CO2 readings, through FFT products only.

    python examples/co2_gaussian_process.py co2-ppm-daily.csv

The file has the columns `date,value`. It holds the Scripps CO2 Program's readings at Mauna Loa, as
packaged at github.com/datasets/co2-ppm-daily. The covariance is that of Rasmussen and Williams,
Gaussian Processes for Machine Learning, section 5.4.3.

Many days have no reading, so the covariance K is not Toeplitz. But it is a submatrix of the
Toeplitz matrix over all days, which an FFT applies, and that is all that `olr.hss` needs.
"""

import argparse
import csv
import time
from datetime import date
from pathlib import Path

import numpy as np

import operators as ops
import oplowrank as olr

NOISE = 0.16  # the variance of a reading


def read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The days of the readings, counted from the first, and their values less the mean."""
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    rows = csv.reader(text.splitlines(), delimiter=max(",;\t", key=text.partition("\n")[0].count))
    header = [name.strip().lower() for name in next(rows, [])]
    if not {"date", "value"} <= set(header):
        raise ValueError(f"expected the columns date,value and found {header}")
    readings = []
    for row in filter(lambda row: "".join(row).strip(), rows):
        try:
            cells = dict(zip(header, map(str.strip, row), strict=True))
            day, value = np.datetime64(date.fromisoformat(cells["date"])), float(cells["value"])
            if not np.isfinite(value):
                raise ValueError
        except ValueError:
            raise ValueError(f"line {rows.line_num} is not like 1958-03-30,316.16: {row}") from None
        readings.append((day, value))
    if not readings:
        raise ValueError("there are no readings")
    dates, values = map(np.array, zip(*sorted(readings), strict=True))
    return (dates - dates[0]).astype(int), values - values.mean()


def kernel(lag: np.ndarray) -> np.ndarray:
    """The covariance of two readings that are `lag` days apart."""
    t = lag / 365.25
    trend = 66**2 * np.exp(-(t**2) / (2 * 67**2))
    seasons = 2.4**2 * np.exp(-(t**2) / (2 * 90**2) - 2 * np.sin(np.pi * t) ** 2 / 1.3**2)
    irregular = 0.66**2 * (1 + t**2 / (2 * 0.78 * 1.2**2)) ** -0.78
    weather = 0.18**2 * np.exp(-(t**2) / (2 * 0.134**2))
    return trend + seasons + irregular + weather


def covariance(days: np.ndarray) -> olr.LinearOperator:
    T = ops.Toeplitz(kernel(np.arange(days[-1] + 1)))
    return T[days, days].shift(NOISE)


def fit(K: olr.LinearOperator, y: np.ndarray, rng: int = 0) -> tuple[olr.HSS, float, olr.Solution]:
    """The compression of K, log det K, and K⁻¹ y."""
    H = olr.hss(K, rtol=1e-11, rng=rng)
    F = H.factor()
    return H, F.slogdet().logabsdet, olr.cg(K, y, M=F, rtol=1e-8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv", type=Path, help="daily readings, with the columns date,value")
    path = parser.parse_args().csv
    try:
        days, y = read(path)
    except (OSError, ValueError) as error:
        parser.error(f"{path}: {error}")

    start = time.perf_counter()
    H, logdet, solution = fit(covariance(days), y)
    seconds = time.perf_counter() - start

    misfit = y @ solution.x
    print(H, end="\n\n")
    print(f"log det K       {logdet:.4f}")
    print(f"y' K^-1 y       {misfit:.3f}")
    print(f"log likelihood  {-(misfit + logdet + len(y) * np.log(2 * np.pi)) / 2:.3f}")
    print(f"CG              {solution.iterations} iterations, residual {solution.residual:.1e}")
    print(f"time            {seconds:.2f} s to compress, factor and solve")


if __name__ == "__main__":
    main()
