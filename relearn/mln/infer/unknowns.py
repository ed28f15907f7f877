"""Which ground atoms are unknown, and their numbers in a ground network."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relearn.engine.engine import COUNT
from relearn.logic.clauses import Literal, Signature
from relearn.logic.terms import Value, Var
from relearn.mln.data.coding import Atoms, Coding, located


def among(keys: np.ndarray, others: np.ndarray) -> np.ndarray:
    """`np.isin` by sorting, which is many times faster on keys than numpy's hashing."""
    return located(np.sort(others), keys)[1]


def without(keys: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """The keys that are in none of the others, sorted and distinct."""
    for unwanted in others:
        keys = keys[~among(keys, unwanted)]
    keys = np.sort(keys)
    return np.asarray(keys[np.diff(keys, prepend=-1) > 0])


class Status(NamedTuple):
    """A predicate's atoms, as sorted keys of a `Coding`. Those in neither array are false.

    With `overruled`, the source's facts stay in the database, and all but these are true too.
    """

    unknown: np.ndarray
    true: np.ndarray
    overruled: np.ndarray | None = None


class Unknowns:
    """Numbers the unknown atoms from 0, predicate by predicate. Other predicates are closed.

    An atom whose block has a true member is false, whatever its status says.
    """

    def __init__(self, coding: Coding, statuses: Mapping[Signature, Status]) -> None:
        self.coding, self.declared = coding, coding.view.declared
        self.statuses: dict[Signature, Status] = {}
        self.offsets: dict[Signature, int] = {}
        self.size = 0
        for predicate, (unknown, true, overruled) in statuses.items():
            if self.declared[predicate].exclusive:
                settled = among(self.blocks(predicate, unknown), self.blocks(predicate, true))
                unknown = unknown[~settled]
            self.statuses[predicate] = Status(unknown, true, overruled)
            self.offsets[predicate] = self.size
            self.size += len(unknown)

    def atoms(self, predicate: Signature, keys: np.ndarray | None = None) -> Atoms:
        keys = self.statuses[predicate].unknown if keys is None else keys
        return self.coding.decoded(self.declared[predicate].types, keys)

    def is_at_hand(self, predicate: Signature) -> bool:
        """Whether `status_of` has all the predicate's true atoms without a large fetch."""
        if predicate in self.statuses:
            return self.statuses[predicate].overruled is None
        view, types = self.coding.view, self.declared[predicate].types
        return view.is_fetched(predicate) and all(view.domain(name).is_cheap for name in types)

    def status_of(self, predicate: Signature) -> Status:
        """Which of a predicate's atoms are unknown, and which true. A closed one has no unknown
        ones."""
        if predicate in self.statuses:
            return self.statuses[predicate]
        true = keys_of(self.coding, predicate, self.coding.view.facts(predicate))
        return Status(true[:0], np.sort(true))

    def blocks(self, predicate: Signature, keys: np.ndarray) -> np.ndarray:
        """A key for the block of each atom."""
        exclusive = self.declared[predicate].exclusive
        others = tuple(p for p in range(predicate[1]) if p not in exclusive)
        return self.atoms(predicate, keys).keys(others)

    def matching(self, literal: Literal) -> tuple[np.ndarray, Atoms]:
        """The unknown instances of a literal, and their places among its predicate's."""
        terms = list(enumerate(literal.args))
        equal = tuple((literal.args.index(t), p) for p, t in terms if isinstance(t, Var))
        constants = tuple((p, t) for p, t in terms if isinstance(t, Value))
        return self.atoms(literal.signature).matching(equal, constants)

    def span(self, predicate: Signature) -> slice:
        offset = self.offsets[predicate]
        return slice(offset, offset + len(self.statuses[predicate].unknown))

    def values_at(self, predicate: Signature, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The `values` of those atoms that are unknown, and 0 or 1 for the others."""
        status = self.statuses[predicate]
        found = located(status.true, keys)[1].astype(float)
        places, is_unknown = located(status.unknown, keys)
        found[is_unknown] = values[self.offsets[predicate] + places[is_unknown]]
        return found

    def table(self, predicate: Signature, keys: np.ndarray) -> pa.Table:
        """The atoms' constants, in the columns of a view's tables."""
        table = self.coding.table(self.atoms(predicate, keys))
        return table if table.num_columns else pa.table({COUNT: np.ones(len(keys))})


def keys_of(coding: Coding, predicate: Signature, table: pa.Table) -> np.ndarray:
    return coding.atoms(coding.view.declared[predicate].types, table).keys()


def keys_of_atom(coding: Coding, atom: Literal) -> np.ndarray:
    """A ground atom's key in each world."""
    types = coding.view.declared[atom.signature].types
    pairs = zip(types, atom.args, strict=True)
    codes = [coding.constant(name, value) for name, value in pairs if isinstance(value, Value)]
    return coding.keys(types, np.arange(coding.world_count), codes)


def hidden_examples(coding: Coding, examples: Mapping[Signature, np.ndarray]) -> Unknowns:
    """These atoms are unknown; the rest of their predicates is as the view has it."""
    statuses = {}
    for predicate, keys in examples.items():
        facts = keys_of(coding, predicate, coding.view.facts(predicate))
        statuses[predicate] = Status(without(keys), without(facts, keys))
    return Unknowns(coding, statuses)
