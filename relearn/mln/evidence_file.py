"""The data that a Markov logic model sees, as an Alchemy `.db` file."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from relearn.errors import RelearnError
from relearn.formats.alchemy.writer import evidence_text
from relearn.logic.clauses import Literal, Signature
from relearn.mln.data.view import view_of
from relearn.mln.model import MLNModel
from relearn.models.base import Model
from relearn.task.task import AnyTask


def database_text(model: Model, task: AnyTask) -> str:
    """The true atoms of the network's predicates. An example without a label is unknown."""
    if not isinstance(model, MLNModel):
        raise RelearnError("Only a Markov logic model has a .db file. Choose another --format.")
    with view_of(task.labelled(), model.network) as view:
        if view.worlds is not None and len(view.worlds) > 1:
            raise RelearnError(
                f"A .db file holds one world, and this would be {len(view.worlds)}. "
                "Choose a fold of one world with --test."
            )
        atoms: list[tuple[Literal, float | None]] = []
        for signature in view.declared:
            atoms += [(atom, 1.0) for atom in _atoms(signature, view.facts(signature))]
        for part in task.parts:
            unlabelled = part.subset(np.isnan(part.labels))
            atoms += [
                (atom, None) for atom in _atoms(part.target.head.signature, view.atoms(unlabelled))
            ]
    return evidence_text(atoms)


def _atoms(signature: Signature, table: pa.Table) -> list[Literal]:
    name, arity = signature
    return sorted(
        Literal(name, tuple(row[f"a{i}"] for i in range(arity))) for row in table.to_pylist()
    )
