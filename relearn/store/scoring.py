"""Chooses how a prediction table is filled."""

from __future__ import annotations

from contextlib import suppress

import pyarrow as pa
from sqlglot import exp

from relearn.errors import RelearnError
from relearn.models.base import Model
from relearn.task.task import AnyTask


def scores_to_write(
    model: Model, task: AnyTask, top: int | None, *, in_place: bool
) -> pa.Table | exp.Query:
    """One query for the engine to run where it can be, so that no score passes through Python.

    `in_place` says that the table lies beside the data and takes every example.
    """
    source = task.parts[0].target.source
    vocabulary = task.parts[0].vocabulary
    if (
        in_place
        and top is None
        and source is not None
        and source.form == "column"
        and all(predicate.signature in vocabulary for predicate in model.frame.predicates)
    ):
        with suppress(RelearnError):  # No one SELECT expresses this model.
            return model._scoring_query()
    return model.predict(task, top=top)
