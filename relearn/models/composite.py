"""Several models as one: one per class against the rest, or one per target predicate."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sqlglot import exp

from relearn.backends import sql
from relearn.errors import RelearnError
from relearn.models.base import Model
from relearn.models.class_sql import class_stages, united_query
from relearn.models.file import as_document, from_document
from relearn.models.frame import Frame
from relearn.models.reasons import reason_names
from relearn.models.rules import Reason, Rule
from relearn.task.task import AnyTask, Task

# Keeps the classes equally likely for an example that no member gives any probability.
_FLOOR = 1e-12


class CompositeModel(Model):
    kind = "composite"

    def __init__(self, frame: Frame, members: Sequence[Model]) -> None:
        self.members = tuple(members)
        self._is_of_classes = frame.target.kind == "classes"
        labels = frame.target.classes if self._is_of_classes else [t.text for t in frame.targets]
        if len(labels) != len(self.members):
            raise RelearnError(f"{len(labels)} parts were expected, not {len(self.members)}.")
        self._owners = {
            replace(rule, description=f"{label}: {rule.description}"): (member, rule)
            for label, member in zip(labels, self.members, strict=True)
            for rule in member.rules
        }
        self._labels = list(labels)
        super().__init__(frame, self._owners)

    @classmethod
    def of(cls, task: AnyTask, members: Sequence[Model]) -> Self:
        predicates = dict.fromkeys(p for member in members for p in member.frame.predicates)
        return cls(replace(Frame.of(task, ()), predicates=tuple(predicates)), members)

    def _member_tasks(self, task: Task) -> list[tuple[Any, Model, Task]]:
        pairs = list(zip(self._labels, self.members, strict=True))
        if self._is_of_classes:
            return [(*pair, task.one_against_rest(k)) for k, pair in enumerate(pairs)]
        mine = [(label, member, task) for label, member in pairs if label == task.target.text]
        if not mine:
            raise RelearnError(f"This model predicts {self.target}, not {task.target.text}.")
        return mine

    def _scores(self, task: Task) -> np.ndarray:
        columns = [member._scores(part) for _, member, part in self._member_tasks(task)]
        if not self._is_of_classes:
            return columns[0]
        table = np.column_stack(columns) + _FLOOR
        return table / table.sum(axis=1, keepdims=True)

    def _reasons(self, task: Task) -> list[Reason]:
        return [
            replace(reason, description=f"{label}: {reason.description}")
            for label, member, part in self._member_tasks(task)
            for reason in member._reasons(part)
        ]

    def _covering_query(self, rule: Rule) -> exp.Query | None:
        member, own_rule = self._owners[rule]
        return member._covering_query(own_rule)

    def _effect_text(self, rule: Rule) -> str:
        member, own_rule = self._owners[rule]
        return member._effect_text(own_rule)

    def _reframed(self, frame: Frame, moved: Callable[[Any], Any]) -> Self:
        twin = super()._reframed(frame, moved)
        twin.members = tuple(map(moved, self.members))
        return twin

    def _reason_words(self, task: Task, count: int) -> np.ndarray:
        words = [member._reason_words(part, count) for _, member, part in self._member_tasks(task)]
        if not self._is_of_classes:
            return words[0]
        return np.stack(words)[self._scores(task).argmax(axis=1), np.arange(len(task))]

    def _scoring_query(self) -> exp.Query:
        if not self._is_of_classes:
            return united_query([(m.frame.target, m._scoring_query()) for m in self.members])
        return self._query_of_classes([member._scoring_query() for member in self.members], ())

    def _query_with_reasons(self, count: int) -> exp.Query:
        if not self._is_of_classes:
            return super()._query_with_reasons(count)
        queries = [member._query_with_reasons(count) for member in self.members]
        return self._query_of_classes(queries, reason_names(count, self.frame.target))

    def _query_of_classes(self, queries: Sequence[exp.Query], reasons: Sequence[str]) -> exp.Query:
        """Joins the members' queries. The columns `reasons` come from the likeliest member's."""
        keys = self.frame.target.key_columns
        aliases = [f"class_{k + 1}" for k in range(len(self.members))]
        first, *others = (
            sql.subquery(query, alias) for query, alias in zip(queries, aliases, strict=True)
        )
        # SQLite would merge inner joins into one, of more tables than it allows.
        joins = [
            exp.Join(this=other, on=sql.same_columns(keys, other.alias, aliases[0]), side="LEFT")
            for other in others
        ]
        strengths = [
            exp.Add(this=sql.column("probability", alias), expression=sql.value(_FLOOR))
            for alias in aliases
        ]
        own, *stages = class_stages(self.frame.target, strengths)
        chances = [sql.column("probability", alias) for alias in aliases]
        for name in reasons:
            own[name] = sql.case(
                (chance.copy(), sql.column(name, alias))
                for chance, alias in zip(chances, aliases, strict=True)
            )
            others_chances = [chance.copy() for chance in chances[1:]]
            best = exp.Greatest(
                this=chances[0].copy(), expressions=others_chances, ignore_nulls=True
            )
            own[name].set("this", best)
        query = sql.select({k: sql.column(k, aliases[0]) for k in keys} | own, first, joins=joins)
        for stage in stages:
            columns = {name: sql.column(name) for name in keys}
            stage |= {name: sql.column(name) for name in reasons}
            query = sql.select(columns | stage, sql.subquery(query, "scores"))
        return query

    def _program_text(self, format: str) -> str:
        if format == "mln" and len(self.members) > 1:
            return super()._program_text(format)
        return "\n".join(member._program_text(format) for member in self.members)

    def _parameters(self) -> dict[str, Any]:
        return {"members": [as_document(member) for member in self.members]}

    @classmethod
    def _restore(cls, frame: Frame, rules: tuple[Rule, ...], parameters: Mapping[str, Any]) -> Self:
        return cls(frame, [from_document(member) for member in parameters["members"]])
