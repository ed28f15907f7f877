"""Learned rules as features, for scikit-learn's pipelines. It works without scikit-learn too."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from relearn.boost.learner import Boost
from relearn.database import Database, connect
from relearn.engine.example_tables import group_numbers
from relearn.errors import RelearnError
from relearn.learning.base import Learner
from relearn.models.additive import AdditiveModel
from relearn.task.task import AnyTask, Task

try:
    from sklearn.base import BaseEstimator, TransformerMixin
    from sklearn.exceptions import NotFittedError
except ImportError:

    class NotFittedError(Exception):  # type: ignore[no-redef]
        """Stands in for scikit-learn's class."""

    class BaseEstimator:  # type: ignore[no-redef]
        """Stands in for scikit-learn's class."""

    class TransformerMixin:  # type: ignore[no-redef]
        def fit_transform(self: Any, X: Any, y: Any = None) -> np.ndarray:
            features: np.ndarray = self.fit(X, y).transform(X)
            return features


class _NotFitted(RelearnError, NotFittedError):
    """Both relearn's callers and scikit-learn know this error."""


class _BadKeys(RelearnError, ValueError):
    """scikit-learn expects a `ValueError` of bad input."""


class RuleFeatures(TransformerMixin, BaseEstimator):
    """Turns examples' keys into a column per learned rule, for a scikit-learn pipeline.

    `fit` learns from the given keys alone, so cross-validating a pipeline leaks no label.

    Args:
        source: An open `Database`, or anything that `relearn.connect` takes.
        target: What the rules are to predict, as for `Database.task`.
        time: As for `Database.task`.
        exclude: As for `Database.task`.
        learner: An instance of `Boost`, the default, or for two classes of `RDNBoost` or
            `MLNBoost`.

    Examples:
        >>> keys = db.examples("member.cancelled")["member_id"].to_pylist()
        >>> features = relearn.RuleFeatures(db, "member.cancelled").fit(keys)
        >>> features.transform(keys[:3]).shape == (3, len(features.get_feature_names_out()))
        True
    """

    def __init__(
        self,
        source: Any,
        target: str | None = None,
        *,
        time: str | None = None,
        exclude: Sequence[str] = (),
        learner: Learner | None = None,
    ) -> None:
        self.source = source
        self.target = target
        self.time = time
        self.exclude = exclude
        self.learner = learner

    def __sklearn_clone__(self) -> Self:
        """An unfitted copy that shares the source, since a connection cannot be copied."""
        settings = self.get_params(deep=False)
        if isinstance(self.learner, Learner):
            settings["learner"] = self.learner.with_params()
        copy = type(self)(**settings)
        if hasattr(self, "_sklearn_output_config"):
            copy._sklearn_output_config = dict(self._sklearn_output_config)  # type: ignore[has-type]
        return copy

    def set_params(self, **changes: Any) -> Self:
        """Change arguments, or the learner's settings under names such as `learner__seed`.

        Args:
            **changes: The new values by name.

        Returns:
            This transformer. It has a changed copy of the learner, which others may be using.

        Raises:
            RelearnError: A setting of the learner is unknown or out of range.

        Examples:
            >>> relearn.RuleFeatures(db).set_params(learner__seed=7).learner.seed
            7
        """
        prefix = "learner__"
        super().set_params(**{k: v for k, v in changes.items() if not k.startswith(prefix)})
        if own := {k.removeprefix(prefix): v for k, v in changes.items() if k.startswith(prefix)}:
            self.learner = self._learner().with_params(**own)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        tags.transformer_tags.preserves_dtype = []
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn rules from some examples.

        Args:
            X: Their keys: a list, an array with a column per key column, or a data frame that has
                the key columns.
            y: Not read. The labels are the source's own.

        Returns:
            This transformer, with the model in `model_`.

        Raises:
            RelearnError: A key is no example's, or the learner is of another kind.
        """
        with self._database() as database:
            task = _single(database.task(self.target, time=self.time, exclude=self.exclude))
            training = task.subset(np.unique(_positions(task, X)))
            model = self._learner().fit(training)
        if not isinstance(model, AdditiveModel):
            raise RelearnError(
                "RuleFeatures takes boost, or for two classes rdn-boost or mln-boost."
            )
        self.model_ = model
        self.training_keys_ = training.labelled().keys
        self.n_features_in_ = np.shape(X)[1] if np.ndim(X) == 2 else 1
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Tell which rules hold for some examples.

        Args:
            X: Their keys, as for `fit`.

        Returns:
            A row per key and a column per rule, with 1 where the rule holds.

        Raises:
            RelearnError: `fit` has not been called, or a key is no example's.
        """
        model = self._model()
        with self._database() as database:
            task = _single(database.task_for(model.frame.spec))
            known = _matches(task, self.training_keys_)
            wanted, order = np.unique(_positions(task, X), return_inverse=True)
            scored = replace(task.subset(wanted).detached(), known=task.subset(known[known >= 0]))
            return model.rule_values(scored)[order]

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns of `transform`.

        Args:
            input_features: Not read. scikit-learn passes it.

        Returns:
            Each rule's number and sentence.

        Raises:
            RelearnError: `fit` has not been called.
        """
        rules = enumerate(self._model().rules, 1)
        return np.array([f"{number}. {rule.description}" for number, rule in rules], dtype=object)

    def _learner(self) -> Learner:
        return self.learner or Boost(links="rules")

    def _model(self) -> AdditiveModel:
        if not hasattr(self, "model_"):
            raise _NotFitted("This RuleFeatures has no rules yet. Call fit first.")
        return self.model_

    @contextmanager
    def _database(self) -> Iterator[Database]:
        if isinstance(self.source, Database):
            yield self.source
        else:
            with connect(self.source) as database:
                yield database


def _single(task: AnyTask) -> Task:
    if not isinstance(task, Task):
        raise RelearnError("RuleFeatures learns one target. Name it.")
    return task


def _key_table(keys: Any, schema: pa.Schema) -> pa.Table:
    names = ", ".join(schema.names)
    if hasattr(keys, "columns"):
        held = keys.column_names if isinstance(keys, pa.Table) else list(keys.columns)
        if not set(schema.names) <= set(held):
            raise _BadKeys(f"X lacks a key column. It needs {names}.")
        columns = [keys[name] for name in schema.names]
    else:
        grid = np.asarray(keys, dtype=object)
        grid = grid[:, None] if grid.ndim == 1 else grid
        if grid.ndim != 2 or grid.shape[1] != len(schema):
            raise _BadKeys(f"X must have one value per key column in each row: {names}.")
        columns = [column.tolist() for column in grid.T]
    try:
        return pa.table(columns, schema.names).cast(schema)
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError) as error:
        raise _BadKeys(f"X does not hold values of {names}: {error}.") from None


def _matches(task: Task, keys: pa.Table) -> np.ndarray:
    """Each key's position in the task, or -1."""
    both = pa.concat_tables([task.keys, keys.cast(task.keys.schema)])
    numbers = group_numbers([column.combine_chunks() for column in both.columns], len(both))
    positions = np.full(len(both), -1)
    positions[numbers[: len(task)]] = np.arange(len(task))
    return positions[numbers[len(task) :]]


def _positions(task: Task, keys: Any) -> np.ndarray:
    table = _key_table(keys, task.keys.schema)
    positions = _matches(task, table)
    if (positions < 0).any():
        (key,) = table.slice(int(positions.argmin()), 1).to_pylist()
        raise _BadKeys(f"{task.target.text} has no example with the key {key}. Check X.")
    return positions
