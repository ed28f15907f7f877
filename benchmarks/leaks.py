"""Generated warehouses whose tables would give the future away: python -m benchmarks.leaks [N]."""

from __future__ import annotations

import sys
import warnings

from tests.task.warehouses import verdict, warehouse


def main(count: int = 200, first: int = 0) -> None:
    warnings.simplefilter("ignore")
    leaked = kept = 0
    for done, seed in enumerate(range(first, first + count), 1):
        leaked += verdict(warehouse(seed, is_honest=False))[0]
        kept += verdict(warehouse(seed, is_honest=True))[1]
        print(f"of {done}: {leaked} of chance leak, {kept} honest keep their cause", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
