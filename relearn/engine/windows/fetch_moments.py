"""The moments at which a scan's events are looked back on, each with its key."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relearn.engine.example_tables import EXAMPLE, Anchor
from relearn.engine.expressions import AS_OF
from relearn.engine.partial_joins import column_names
from relearn.engine.plan_joins import Planner
from relearn.engine.windows.fetch_events import Scan
from relearn.engine.windows.keyed_times import KeyedTimes
from relearn.engine.windows.time_scale import TimeScale
from relearn.engine.workspace import Workspace
from relearn.logic.terms import Var


class Moments(NamedTuple):
    """The distinct pairs of a key and a moment that the examples have."""

    keys: Anchor
    pairs: KeyedTimes
    of_example: np.ndarray
    """Each example's pair; one past the last for an example that has no key or no moment."""

    @property
    def nbytes(self) -> int:
        return self.pairs.packed.nbytes + self.of_example.nbytes + self.keys.of_example.nbytes


def fetch_moments(
    scan: Scan, examples: Anchor, planner: Planner, time_scale: TimeScale, workspace: Workspace
) -> Moments:
    """Follow each example's own side to the key whose events it looks back on."""
    block = planner.plan(scan.own, [EXAMPLE, AS_OF, *scan.keys], examples.block())
    cells = {
        key: dict(zip(column_names(Var(f"k{n}"), len(held)), held, strict=True))
        for n, (key, held) in enumerate((key, block.scope[key]) for key in scan.keys)
    }
    found = {name: cell.node() for named in cells.values() for name, cell in named.items()}
    found |= {"id": block.scope[EXAMPLE][0].node(), "moment": time_scale.moment(block.scope)}
    table = workspace.backend.query(block.select(found)).drop_null()
    values = {
        key: [(table[name].combine_chunks(), cell.data_type) for name, cell in named.items()]
        for key, named in cells.items()
    }
    keys = Anchor(values, table.num_rows, workspace)
    pairs, order = KeyedTimes.sorted(keys.of_example, table["moment"].to_numpy())
    is_new = np.diff(pairs.packed, prepend=-1) != 0
    of_binding = np.full(examples.size, is_new.sum())
    of_binding[table["id"].to_numpy()[order]] = np.cumsum(is_new) - 1
    distinct = pairs._replace(packed=pairs.packed[is_new])
    return Moments(keys, distinct, of_binding[examples.of_example])
