"""Tasks on a fact source: cplint, Aleph, Alchemy and BoostSRL alike."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.catalog.fact_predicates import (
    LISTED,
    WORLD,
    WORLDS,
    signature_text,
    visible,
    with_role,
    without_role,
)
from relearn.catalog.predicates import Predicate, domain_name
from relearn.catalog.schema import Catalog, Declarations
from relearn.errors import RelearnError, nearest
from relearn.logic.clauses import BUILTINS, AnnotatedClause, Literal, Signature
from relearn.logic.definitions import with_tests_unfolded
from relearn.logic.encoding import decode
from relearn.logic.markov import uncertain_name
from relearn.logic.modes import Bias, mode_from_json
from relearn.logic.terms import Expr, Value, Var
from relearn.logic.values import number_in
from relearn.task.facts.examples import (
    FactExamples,
    Labelled,
    Restriction,
    bias_for,
    head_constants,
)
from relearn.task.spec import QUESTION_FIELDS, Target, TaskSpec
from relearn.task.task import AnyTask, Examples, JointTask, Task
from relearn.task.time.determination import determining_columns
from relearn.task.time.leaks import leak_messages

_TARGET = re.compile(r"\s*('[^']*'|[^,()]+?)\s*(?:\(([^()]*)\)\s*)?(?:,|\Z)")

_SAMPLE_OF_EACH = 100_000
"""Where every predicate is a target, the negatives that stand for one whose atoms are too many
to list. With a million of each, listing them would outlast most time limits."""
MAX_COPIED_FACTS = 250_000
"""A fact that lies in no world is copied into each. A predicate with more copies is left out."""


class _Wanted(NamedTuple):
    text: str
    signature: Signature
    constants: Restriction


def fact_task(
    catalog: Catalog,
    spec: TaskSpec,
    *,
    seed: int = 0,
    every_predicate: bool = False,
    check_leaks: bool = True,
) -> AnyTask:
    """The task of `spec.target`: `p`, `p/2`, `p(_,c)`, or several of these with commas between.

    Without one it is the source's own targets or, with `every_predicate`, all its predicates.
    `spec.options["unlisted"]` says whether an atom listed as neither true nor false is a
    `negative` example or one to `ignore`; by default the source says.
    """
    assert catalog.declarations is not None
    if any(getattr(spec, name) for name in QUESTION_FIELDS if name not in ("where", "assuming")):
        raise RelearnError("A forecast needs dated tables, and this source holds facts.")
    if spec.where or spec.assuming:
        raise RelearnError(
            "--where and --assuming test the columns of a table, and this source holds facts. "
            "Choose their examples by fold, with --train and --test."
        )
    if spec.time:
        raise RelearnError("Facts have no dates to cut off at. Leave out --time.")
    # A model keeps the spec, and rebuilds its task from it to score: no need to warn again.
    check_leaks = check_leaks and not spec.options.get("leaks_checked")
    # Models stored without the option `bounded` keep the examples that they were scored on.
    is_new = every_predicate and not spec.target and not spec.options.get("every_predicate")
    chosen = {"every_predicate": True, "bounded": True} if is_new else {}
    spec = replace(spec, options={**spec.options, **chosen, "leaks_checked": True})
    builder = _Builder(catalog, catalog.declarations, spec, seed)
    parts = tuple(builder.task(wanted) for wanted in builder.wanted)
    if check_leaks and not spec.options.get("every_predicate"):
        parts = tuple(map(_with_leaks, parts))
    return parts[0] if len(parts) == 1 else JointTask(spec, parts)


def _with_leaks(task: Task) -> Task:
    """The check joins without converting, so it skips numbers where the keys are text."""
    is_text = {a.type: task.keys[a.columns[0]].type == pa.string() for a in task.target.arguments}
    joinable = tuple(
        predicate
        for predicate in task.evidence
        if all(
            is_text[argument.type] == (argument.data_types == ("text",))
            for argument in predicate.arguments
            if argument.type in is_text
        )
    )
    leaks = tuple(dict.fromkeys(determining_columns(replace(task, evidence=joinable))))
    return replace(task, leaks=leaks, warnings=(*task.warnings, *leak_messages(task, leaks)))


def with_source_tests(
    clauses: Iterable[AnnotatedClause], catalog: Catalog
) -> list[AnnotatedClause]:
    """A program's clauses with the source's tests, such as `geq(X,Y) :- X >= Y`, unfolded."""
    stored = catalog.declarations.extras.get("tests", []) if catalog.declarations else []
    tests = {test.head.signature: [test] for test in decode(stored)}
    return [with_tests_unfolded(clause, tests) for clause in clauses]


@dataclass
class _Builder:
    catalog: Catalog
    declarations: Declarations
    spec: TaskSpec
    seed: int

    @cached_property
    def _known(self) -> list[Signature]:
        vocabulary = self.catalog.vocabulary
        return visible({*(p.signature for p in vocabulary), *vocabulary.unavailable})

    @cached_property
    def _bias(self) -> Bias:
        """The source's modes, or a task file's in place of its body modes and determinations."""
        written = tuple(map(mode_from_json, self.spec.options.get("modes") or ()))
        for mode in written:
            if mode.predicate not in BUILTINS:
                self._named(mode.predicate, len(mode.args))
        declared = self.declarations.bias
        return replace(declared, bodies=written, determinations=()) if written else declared

    def _extra(self, name: str) -> set[Signature]:
        return {(predicate, arity) for predicate, arity in self.declarations.extras.get(name, ())}

    def _named(self, text: str, arity: int | None = None) -> list[Signature]:
        """The predicates called `text`, in that letter case if there are any."""
        name, slash, number = text.rpartition("/")
        name, arity = (name, int(number)) if slash and number.isdecimal() else (text, arity)
        name = name.strip("'")
        candidates = [s for s in self._known if arity in (None, s[1])]
        found = [s for s in candidates if s[0] == name]
        if found := found or [s for s in candidates if s[0].casefold() == name.casefold()]:
            return found
        if arity is None:
            hint = nearest(name, (known for known, _ in self._known))
        else:
            name = f"{name}/{arity}"
            hint = nearest(name, map(signature_text, self._known))
        raise RelearnError(f"The source has no predicate {name}. {hint}")

    @cached_property
    def wanted(self) -> list[_Wanted]:
        if self.spec.target:
            return list({w.text: w for w in self._parsed(self.spec.target)}.values())
        signatures: Sequence[Signature] = self.declarations.targets
        if self.spec.options.get("every_predicate"):
            chosen = (self._declared | set(signatures)) - self._excluded
            signatures = [s for s in self._known if s in chosen and self._has_facts(s)]
            signatures = [s for s in signatures if s not in self._copied_too_often]
        if not signatures:
            names = nearest("", (name for name, _ in self._known))
            raise RelearnError(f"The source names no target: give one with --target. {names}")
        return [_Wanted(self._text(signature), signature, {}) for signature in signatures]

    def _text(self, signature: Signature) -> str:
        same_name = [s for s in self._known if s[0] == signature[0]]
        is_clear = len(same_name) < 2 or self._preferred(same_name) == [signature]
        name = f"'{signature[0]}'" if re.search("[,()/]", signature[0]) else signature[0]
        return name if is_clear else f"{name}/{signature[1]}"

    def _preferred(self, signatures: list[Signature]) -> list[Signature]:
        return [s for s in signatures if s in self.declarations.targets] or signatures

    @cached_property
    def _copied_too_often(self) -> list[Signature]:
        """The predicates that lie in no world, and are too large to be examples in each."""
        if not self.spec.options.get("bounded"):
            return []
        rows, copies = (
            {t.name: t.rows for t in self.catalog.tables},
            len(self.declarations.worlds) - 1,
        )
        return [
            predicate.signature
            for predicate in self.catalog.vocabulary
            if predicate.signature in self._declared - self._excluded
            and not predicate.world
            and rows.get(predicate.table, 0) * copies > MAX_COPIED_FACTS
        ]

    def _has_facts(self, signature: Signature) -> bool:
        if signature not in self.catalog.vocabulary:
            return False
        name = self.declarations.positives.get(signature, self.catalog.vocabulary[signature]).table
        return any(table.name == name and table.rows for table in self.catalog.tables)

    def _parsed(self, text: str) -> Iterator[_Wanted]:
        offset = 0
        while offset < len(text):
            match = _TARGET.match(text, offset)
            if not match:
                raise RelearnError(f"Cannot read the target {text!r}. Write p, p/2, p(_,c) or p,q.")
            offset = match.end()
            arguments = [each.strip() for each in match[2].split(",")] if match[2] else []
            found = self._preferred(self._named(match[1], len(arguments) or None))
            if len(found) > 1:
                options = " or ".join(map(signature_text, found))
                raise RelearnError(f"The target {match[1]} is ambiguous. Write {options}.")
            constants = {
                position: [_constant(argument)]
                for position, argument in enumerate(arguments)
                if not re.fullmatch(r"_\w*|[A-Z]\d*", argument)
            }
            inside = f"({','.join(arguments)})" if constants else ""
            yield _Wanted(self._text(found[0]) + inside, found[0], constants)

    @cached_property
    def _declared(self) -> set[Signature]:
        """The predicates offered as evidence: those with a mode or `input`, or else all."""
        modes = {mode.signature for mode in self._bias.bodies}
        if self.spec.options.get("modes"):
            return modes
        return (modes | self._extra("inputs")) or set(self._known)

    def _with_derived(self, signatures: Collection[Signature]) -> set[Signature]:
        """These predicates, and those that rules derive from them or from their examples."""
        return set(signatures) | {
            (name, arity)
            for name, arity, sources in self.declarations.extras.get("derived_from", ())
            if any(without_role((source, count)) in signatures for source, count in sources)
        }

    @cached_property
    def _excluded(self) -> set[Signature]:
        return self._with_derived([s for name in self.spec.exclude for s in self._named(name)])

    def task(self, wanted: _Wanted) -> Task:
        catalog, declarations, signature = self.catalog, self.declarations, wanted.signature
        predicate = catalog.vocabulary[signature]
        if not predicate.arguments and not declarations.worlds:
            raise RelearnError(
                f"{signature[0]} has no arguments and the source no worlds, so there is "
                "only one example. Choose another target."
            )
        restriction = wanted.constants or head_constants(declarations.bias, signature)
        is_closed = self._is_closed(signature)
        labelled = self._labelled(predicate, restriction, is_closed)
        labelled = labelled.with_world_weights(declarations.extras.get("world_weights", {}))
        evidence, notes = self._evidence(signature)
        if signature not in self._values and len(labelled.labels) and np.all(labelled.labels == 1):
            notes.append(f"{wanted.text} has no negative examples. List some, or close the world.")
        if left_out := self._copied_too_often:
            notes.append(f"Not modelled, as too many facts lie in no world: {_names(left_out)}.")
        folds = _folds(labelled.keys, declarations.folds)
        splits = {
            name: tuple(_folds(labelled.keys, {"train": train, "test": test}).values())
            for name, (train, test) in declarations.splits.items()
        }
        return Task(
            catalog,
            self.spec if len(self.wanted) == 1 else replace(self.spec, target=wanted.text),
            self._target(wanted.text, predicate, restriction, is_closed),
            catalog.vocabulary,
            evidence,
            bias_for(self._bias, predicate, wanted.constants, evidence),
            Examples(labelled.keys),
            np.arange(len(labelled.labels)),
            labelled.labels,
            labelled.weights,
            folds,
            {name: (train, test) for name, (train, test) in splits.items()},
            warnings=(*catalog.warnings, *labelled.warnings, *notes),
        )

    @cached_property
    def _values(self) -> dict[Signature, Signature]:
        """For each numeric target, the predicate that has its examples' numbers."""
        listed = self.declarations.extras.get("values", ())
        return {(name, arity): (holder, arity + 1) for name, arity, holder in listed}

    def _is_closed(self, signature: Signature) -> bool:
        if signature in self._values:
            return False
        unlisted = self.spec.options.get("unlisted")
        if unlisted not in (None, "negative", "ignore"):
            raise RelearnError(f"unlisted cannot be {unlisted!r}: it takes negative or ignore.")
        if unlisted == "negative" or (unlisted is None and self.declarations.closed_world):
            return True
        # With no atom listed as false there would be no negatives, unless the file asks for that.
        is_source_target = (
            signature in self.declarations.targets and not self.declarations.closed_world
        )
        return signature not in self.declarations.negatives and not is_source_target

    def _labelled(self, target: Predicate, restriction: Restriction, is_closed: bool) -> Labelled:
        declarations = self.declarations
        true = declarations.positives.get(target.signature, target)
        examples = FactExamples(self.catalog, declarations.worlds, target, restriction)
        if is_closed:
            sample = _SAMPLE_OF_EACH if self.spec.options.get("bounded") else None
            labelled = examples.closed_world(true, self.seed, sample)
            arity = len(target.arguments) + 1
            uncertain = self.catalog.vocabulary.get((uncertain_name(target.name), arity))
            return examples.without_labels(labelled, uncertain) if uncertain else labelled
        for signature, message in self.catalog.vocabulary.unavailable.items():
            if without_role(signature) == target.signature:
                raise RelearnError(message)
        labelled = examples.listed(true, declarations.negatives.get(target.signature))
        if holder := self._values.get(target.signature):
            return examples.with_values(labelled, self.catalog.vocabulary[holder])
        return labelled

    def _target(
        self, text: str, predicate: Predicate, restriction: Restriction, is_closed: bool
    ) -> Target:
        arity = len(predicate.arguments)
        variables = tuple(Var(chr(65 + k) if k < 26 else f"A{k}") for k in range(arity))
        true = self.declarations.positives.get(predicate.signature, predicate)
        listed = with_role(LISTED, predicate.signature)
        if is_closed:
            pairs = zip(variables, predicate.arguments, strict=True)
            universe = [Literal(domain_name(argument.type), (v,)) for v, argument in pairs]
        else:
            universe = [
                Literal(listed[0] if listed in self.catalog.vocabulary else true.name, variables)
            ]
        has_worlds = bool(self.declarations.worlds)
        if has_worlds:
            universe.append(Literal(WORLDS, (Var("World"),)))
        for position, values in restriction.items():
            universe.append(Literal("member", (variables[position], Expr("list", tuple(values)))))
        return Target(
            text,
            Literal(predicate.name, variables),
            predicate.arguments,
            tuple(universe),
            kind="numeric" if predicate.signature in self._values else "binary",
            world=WORLD if has_worlds else None,
            source=true,
        )

    def _evidence(self, target: Signature) -> tuple[tuple[Predicate, ...], list[str]]:
        """What a search may use, and warnings about the declared predicates that it may not."""
        vocabulary, bias = self.catalog.vocabulary, self._bias
        offered = self._declared - self._extra("examples_only")
        if self.spec.options.get("every_predicate") or self._extra("examples_only"):
            offered |= {wanted.signature for wanted in self.wanted}
        offered -= set(self._values.values())
        revealing = self._with_derived([target, *self._values.values()])
        usable = offered - revealing - self._excluded
        searched = {mode.signature for mode in bias.bodies_for(target)}
        for signature in sorted(usable & searched & set(vocabulary.unavailable)):
            raise RelearnError(
                f"{vocabulary.unavailable[signature]} Or add --exclude {signature[0]}."
            )
        notes = []
        if hidden := visible(offered & (revealing - {target})):
            notes.append(f"Not used, since derived from the target {target[0]}: {_names(hidden)}.")
        if idle := {m.signature for m in bias.bodies} - searched - revealing - self._excluded:
            notes.append(
                f"No determination lets {signature_text(target)} use {_names(sorted(idle))}, so "
                "learners that follow the modes leave them out."
            )
        return tuple(vocabulary[s] for s in visible(usable) if s in vocabulary), notes


def _names(signatures: Sequence[Signature]) -> str:
    more = f" and {len(signatures) - 8} more" if len(signatures) > 8 else ""
    return ", ".join(map(signature_text, signatures[:8])) + more


def _constant(text: str) -> Value:
    number = number_in(text)
    return text.strip("'\"") if number is None else number


def _folds(keys: pa.Table, folds: Mapping[str, Sequence[str]]) -> dict[str, np.ndarray]:
    return {
        name: np.flatnonzero(pc.is_in(keys[WORLD], pa.array(worlds, pa.string())).to_numpy())
        for name, worlds in folds.items()
    }
