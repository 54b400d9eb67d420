"""The command line's text."""

from collections.abc import Iterable
from typing import Any

from ..problems.solution import Solution, energy_text, supported_digits
from ..studies.ranks import METHODS, RankStudy

Figures = dict[str, Any]


def lines(figures: Figures) -> list[str]:
    """A line for each figure."""
    return [f"{name.replace('_', ' '):<15}{_text(value)}" for name, value in figures.items()]


def table(columns: Figures) -> list[str]:
    """A line of the columns' names, and one for each row."""
    rows = [columns, *zip(*columns.values(), strict=True)]
    return ["".join(f"{_text(cell):<17}" for cell in row).rstrip() for row in rows]


def with_supported_digits(columns: Figures, solutions: list[Solution]) -> Figures:
    """The columns, as text with only the digits that the column "error" supports, if there is one."""
    if "error" not in columns:
        return columns
    errors = columns["error"]
    texts = {"error": [f"{error:.1e}" for error in errors]}
    for name in columns.keys() & {"energy", "eigenvalue"}:
        texts[name] = [energy_text(u) for u in solutions]
    for name in columns.keys() & {"min", "max"}:
        texts[name] = [supported_digits(value, error) for value, error in zip(columns[name], errors, strict=True)]
    return columns | texts


def written(*paths: str | None) -> list[str]:
    return [f"wrote {path}" for path in paths if path]


def rank_table(study: RankStudy) -> list[str]:
    """The error and the memory of each method at each rank, and the fits."""
    curves = study.curves()
    rows = ["    " + "".join(f"{METHODS[method]:>22}" for method in curves)]
    rows.append("rank" + f"{'error':>13}{'MB':>9}" * len(curves))
    for points in zip(*curves.values(), strict=True):
        cells = (f"{point.error.value:13.2e}{point.nbytes / 1e6:9.1f}" for point in points)
        rows.append(f"{points[0].rank:4}" + "".join(cells))
    rows.append(_fit_row("b", map(study.rate, curves), digits=1))
    rows.append(_fit_row("a", map(study.exponent, curves), digits=2))
    rows.append(f"b is the rate in the fit error = C exp(-b r^(1/{study.root}))")
    rows.append("a is the exponent of r that fits best")
    return rows


def _fit_row(name: str, values: Iterable[float | None], digits: int) -> str:
    cells = ("-" if value is None else f"{value:.{digits}f}" for value in values)
    return (f"{name:>4}" + "".join(f"{cell:>13}{'':9}" for cell in cells)).rstrip()


def _text(value: object) -> str:
    if isinstance(value, list):
        return "  ".join(map(_text, value))
    return f"{value:.9g}" if isinstance(value, float) else str(value)
