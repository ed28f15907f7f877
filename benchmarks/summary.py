"""python -m benchmarks.summary: redraws the table of relearn beside its best peers.

It measures nothing. Every figure is copied from the other tables of docs/benchmarks.md, so the
summary cannot disagree with them. The README gets the first row of each comparison.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
Row = dict[str, str]
Tables = dict[str, list[Row]]


class Contest(NamedTuple):
    task: str
    figure: str
    ours: str
    theirs: str
    peer: str


def read_tables(page: str) -> Tables:
    """The first table under each third-level heading. One that is absent has no rows."""
    tables: Tables = defaultdict(list)
    for title, grid in re.findall(r"^### (.*)\n(?:(?![|#]).*\n)*((?:\|.*\n)+)", page, re.MULTILINE):
        header, _, *rows = ([c.strip() for c in x[1:-1].split("|")] for x in grid.splitlines())
        tables[title] = [dict(zip(header, row, strict=True)) for row in rows]
    return tables


def _grouped(rows: Iterable[Row], column: str) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[column]].append(row)
    return groups


def _number(cell: str) -> float:
    """The figure in a cell such as `0.43 ± 0.03` or `over 40 s`; infinite if there is none."""
    found = re.search(r"\d+(\.\d+)?", cell)
    return float(found[0]) if found else float("inf")


def _forecasts(tables: Tables) -> Iterator[Contest]:
    for row in tables["Forecasts"]:
        figure = "MAE ↓" if row["boost"].startswith("MAE") else "AUC-ROC ↑"
        ours, theirs = (row.get(side, "").removeprefix("MAE ") for side in ("boost", "LightGBM"))
        if theirs:
            yield Contest(f"forecast: {row['task']}", figure, ours, theirs, "LightGBM")


def _columns(tables: Tables) -> Iterator[Contest]:
    boost = _grouped(tables["boost"], "data")
    for row in tables["featuretools"]:
        for ours in boost.get(row["data"], ()):
            areas = _areas(ours), _areas(row)
            yield Contest(f"classify: {row['data']}", "AUC-ROC / PR ↑", *areas, "featuretools")


def _areas(row: Row) -> str:
    return " / ".join(row[area].split(" ±")[0] for area in ("AUC-ROC", "AUC-PR"))


def _recommendations(tables: Tables) -> Iterator[Contest]:
    figure = "precision at 10"
    for data, rows in _grouped(tables["Recommendations"], "data").items():
        scores = {row["recommender"]: row[figure] for row in rows}
        ours = scores.pop("relearn", "")
        # Random links have nothing to find: they check for leaks, and are no contest.
        if ours and scores and not data.startswith("random"):
            best = max(scores, key=lambda name: _number(scores[name]))
            yield Contest(f"recommend: {data}", f"{figure} ↑", ours, scores[best], best)


def _speed(tables: Tables) -> Iterator[Contest]:
    for job, rows in _grouped(tables["Speed beside the peers"], "job").items():
        finished = [row for row in rows if not row["peer, CPU s"].startswith("over")]
        fastest = min(finished or rows, key=lambda row: _number(row["peer, CPU s"]))
        yield _timed(f"learn: {job}", fastest, fastest["peer"])


def _other_systems(tables: Tables) -> Iterator[Contest]:
    for row in tables["Beside Alchemy"]:
        yield _timed(f"Markov logic: {row['work']}", row, "Alchemy")
    for row in tables["Beside Aleph"][-2:]:  # The rows before them are its manual's toy examples.
        times = row["relearn, CPU s"], row["Aleph, CPU s"]
        yield Contest(f"learn: {row['data']}, `aleph`", "CPU s ↓", *times, "Aleph")
    for row in tables["LPAD inference"][:1]:  # ProbLog finishes only this one.
        times = row["relearn s"], row["ProbLog s"]
        yield Contest(f"infer: {row['facts']} facts", "CPU s ↓", *times, "ProbLog")


def _timed(task: str, row: Row, peer: str) -> Contest:
    return Contest(task, "CPU s ↓", row["relearn, CPU s"], row["peer, CPU s"], peer)


def _grid(contests: Iterable[Contest]) -> str:
    lines = [("task", "figure", "relearn", "best peer", "which peer"), ("---",) * 5, *contests]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def replace_section(page: Path, area: str, text: str) -> None:
    """Put `text` between the page's marks for `area`, or at its end if it has none."""
    opening, closing = f"<!-- {area} -->", f"<!-- end {area} -->"
    section = f"{opening}\n{text}{closing}"
    pattern = re.compile(f"{re.escape(opening)}.*?{re.escape(closing)}", re.DOTALL)
    old = page.read_text(encoding="utf-8")
    new, found = pattern.subn(lambda _: section, old)
    page.write_text(new if found else f"{old}\n{section}\n", encoding="utf-8")


def update(page: Path, readme: Path | None = None) -> None:
    """Redraw the summary on `page`, if it has one, and the headline figures in `readme`."""
    text = page.read_text(encoding="utf-8")
    if "<!-- summary -->" not in text:
        return
    tables = read_tables(text)
    kinds = [list(kind(tables)) for kind in (_forecasts, _columns, _recommendations, _speed)]
    replace_section(page, "summary", _grid(chain(*kinds, _other_systems(tables))))
    if readme is not None:
        replace_section(readme, "summary", _grid(kind[0] for kind in kinds if kind))


if __name__ == "__main__":
    update(ROOT / "docs" / "benchmarks.md", ROOT / "README.md")
