"""python -m benchmarks DATA [--quick] [--only AREA,...] [--update docs/benchmarks.md]"""

from __future__ import annotations

import argparse
import importlib
import tempfile
from pathlib import Path

from benchmarks import summary
from benchmarks.harness import Context

AREAS = (
    "speed",
    "boost",
    "forecasts",
    "suite",
    "questions",
    "recommendations",
    "graphs",
    "stability",
    "lift",
    "lpad",
    "mln",
    "mln_structure",
    "mln_scale",
    "matrix",
    "peers",
    "rivals",
    "aleph",
    "engine",
    "windows",
    "tables",
    "warehouse",
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Rerun the figures.")
    parser.add_argument("data", type=Path, help="holds cplint/, alchemy/, boostsrl/ and tables/")
    parser.add_argument("--quick", action="store_true", help="a smaller run, under 10 minutes")
    parser.add_argument("--only", default=",".join(AREAS), help="areas (default: %(default)s)")
    parser.add_argument("--seeds", type=int, help="how many seeds (default: 3, or 1 if quick)")
    parser.add_argument("--update", type=Path, metavar="PAGE", help="rewrite a page's tables")
    arguments = parser.parse_args()
    if not (arguments.data / "cplint").is_dir():
        parser.error(f"{arguments.data} has no cplint/ folder; see docs/benchmarks.md")
    areas = arguments.only.split(",")
    for unknown in set(areas) - set(AREAS):
        parser.error(f"there is no area {unknown!r}; choose from {', '.join(AREAS)}")
    seeds = tuple(range(arguments.seeds or (1 if arguments.quick else 3)))
    for area in areas:
        with tempfile.TemporaryDirectory(prefix="relearn-benchmark-") as scratch:
            context = Context(arguments.data.resolve(), Path(scratch), arguments.quick, seeds)
            tables = importlib.import_module(f"benchmarks.{area}").run(context)
            text = "\n".join(table.markdown() for table in tables)
        print(text, flush=True)
        if arguments.update:
            summary.replace_section(arguments.update, area, text)
            summary.update(arguments.update)


if __name__ == "__main__":
    main()
