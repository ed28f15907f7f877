"""What a source and a question say of each atom: true, false, or unknown with a prior."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from relearn.engine.engine import COUNT, Engine
from relearn.errors import RelearnError
from relearn.formats.alchemy.tokens import constant_text
from relearn.formats.alchemy.writer import literal_text, located_text
from relearn.logic.clauses import Literal, Signature
from relearn.logic.markov import Declaration, Network, uncertain_name
from relearn.logic.terms import Var
from relearn.mln.data.coding import MAX_ATOMS, Coding, located
from relearn.mln.infer.grounding import violations
from relearn.mln.infer.unknowns import Status, Unknowns, keys_of, keys_of_atom, without

_NONE = np.zeros(0, np.int64)


class QueryEvidence:
    """In an `opened` predicate every unlisted atom is unknown, and in the others it is false.

    A block without a true atom cannot be all false, so its atoms are unknown too.
    `given` literals override the source.
    """

    def __init__(
        self,
        coding: Coding,
        network: Network,
        opened: Collection[Signature],
        given: Sequence[Literal] = (),
    ) -> None:
        self.coding, self.network, self.view = coding, network, coding.view
        for literal in given:
            if literal.negate() in given:
                raise RelearnError(f"The evidence has {literal_text(literal)} and its negation.")
        self._soft: dict[Signature, tuple[np.ndarray, np.ndarray]] = {}
        statuses = {}
        for declaration in network.declarations:
            own = [literal for literal in given if literal.signature == declaration.signature]
            status = self._status(declaration, declaration.signature in opened, own)
            if status is not None:
                statuses[declaration.signature] = status
        self.unknowns = Unknowns(coding, statuses)
        self.priors = np.zeros(self.unknowns.size)
        for predicate, (keys, probabilities) in self._soft.items():
            places, found = located(self.unknowns.statuses[predicate].unknown, keys)
            log_odds = np.log(probabilities) - np.log1p(-probabilities)
            self.priors[self.unknowns.offsets[predicate] + places[found]] = log_odds[found]

    def _listed(self, name: str, declaration: Declaration, extra: int = 0) -> pa.Table:
        variables = [Var(f"a{position}") for position in range(len(declaration.types) + extra)]
        body = [Literal(name, tuple(variables))]
        table = Engine(self.view.catalog).bindings(body, variables, self.view.worlds)
        return table.filter(table[COUNT].to_numpy() > 0)

    def _status(
        self, declaration: Declaration, is_open: bool, given: list[Literal]
    ) -> Status | None:
        predicate, coding, catalog = declaration.signature, self.coding, self.view.catalog
        uncertain = uncertain_name(declaration.name)
        has_uncertain = (uncertain, predicate[1] + 1) in catalog.vocabulary
        is_open = is_open or bool(declaration.exclusive)
        if not (is_open or given or has_uncertain):
            return None
        unknown = false = _NONE
        if has_uncertain:
            table = self._listed(uncertain, declaration, 1)
            unknown = keys_of(coding, predicate, table)
            self._soft[predicate] = unknown, table[f"a{predicate[1]}"].to_numpy()
        if is_open:
            count = coding.groundings(declaration.types).sum()
            if count > MAX_ATOMS:
                raise RelearnError(
                    f"The ground network would not fit in memory: {declaration.name} has "
                    f"{count:,.0f} atoms to infer. Split the data into smaller databases."
                )
            unknown = coding.everything(declaration.types).keys()
            if catalog.declarations and predicate in catalog.declarations.negatives:
                listing = catalog.declarations.negatives[predicate].name
                false = keys_of(coding, predicate, self._listed(listing, declaration))
        said_true, said_false = (
            np.concatenate([_NONE, *(keys_of_atom(coding, g) for g in given if g.negated == sign)])
            for sign in (False, True)
        )
        facts = keys_of(coding, predicate, self.view.facts(predicate))
        true = without(np.concatenate([facts, said_true]), said_false)
        return Status(without(unknown, true, false, said_false), true)

    def check(self) -> None:
        """Refuse evidence that breaks a hard clause or a block all by itself."""
        for clause, values in violations(self.unknowns, self.network):
            pairs = zip(clause.universal, values.columns, strict=True)
            where = ", ".join(f"{v} = {constant_text(column[0].as_py())}" for v, column in pairs)
            raise RelearnError(
                f"The hard clause {located_text(clause)} is unsatisfiable: the evidence violates "
                f"it{f' where {where}' if where else ''}. Give it a weight, or mend the evidence."
            )
        for declaration in self.network.declarations:
            if declaration.exclusive:
                self._check_blocks(declaration)

    def _check_blocks(self, declaration: Declaration) -> None:
        predicate, unknowns = declaration.signature, self.unknowns
        status = unknowns.statuses[predicate]
        everything = self.coding.everything(declaration.types).keys()
        blocks, first = np.unique(unknowns.blocks(predicate, everything), return_index=True)
        true = np.searchsorted(blocks, unknowns.blocks(predicate, status.true))
        counts = np.bincount(true, minlength=len(blocks))
        is_open = np.isin(blocks, unknowns.blocks(predicate, status.unknown))
        for wrong in np.flatnonzero((counts != 1) & ~is_open)[:1]:
            (row,) = unknowns.table(predicate, everything[first[[wrong]]]).to_pylist()
            args = (
                Var("_") if p in declaration.exclusive else row[f"a{p}"]
                for p in range(predicate[1])
            )
            raise RelearnError(
                f"Exactly one of {literal_text(Literal(declaration.name, tuple(args)))} must be "
                f"true, but the evidence allows {counts[wrong]}. Mend it, or remove the ! from "
                "the declaration."
            )
