"""What a source and a question say of each atom: true, false, or unknown with a prior."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from relearn.catalog.predicates import domain_name
from relearn.engine.engine import COUNT, Engine
from relearn.errors import RelearnError
from relearn.formats.alchemy.tokens import constant_text
from relearn.formats.alchemy.writer import literal_text, located_text
from relearn.logic.clauses import Literal, Signature
from relearn.logic.markov import Declaration, Network, uncertain_name
from relearn.logic.terms import Var
from relearn.mln.data.coding import MAX_ATOMS, Coding, located
from relearn.mln.data.view import View
from relearn.mln.infer.grounding import violations
from relearn.mln.infer.unknowns import Status, Unknowns, keys_of, keys_of_atom, without

_NONE = np.zeros(0, np.int64)


class QueryEvidence:
    """In an `opened` predicate every unlisted atom is unknown, and in the others it is false.

    A block without a true atom cannot be all false, so its atoms are unknown too.
    `given` literals override the source. Of a large predicate that is not opened, only the
    unknown atoms are fetched.
    """

    def __init__(
        self,
        view: View,
        network: Network,
        opened: Collection[Signature],
        given: Sequence[Literal] = (),
    ) -> None:
        self.network, self.view = network, view
        for literal in given:
            if literal.negate() in given:
                raise RelearnError(f"The evidence has {literal_text(literal)} and its negation.")
        overridden = {literal.signature for literal in given}
        touched = [
            d
            for d in network.declarations
            if d.exclusive or d.signature in {*opened, *overridden} or self._has_uncertain(d)
        ]
        self._stored = {
            d.signature: gaps
            for d in touched
            if d.signature not in opened
            and (gaps := self._gaps(d, d.signature in overridden)) is not None
        }
        self.coding = coding = self._coding(touched)
        self._soft: dict[Signature, tuple[np.ndarray, np.ndarray]] = {}
        statuses = {}
        for declaration in touched:
            own = [literal for literal in given if literal.signature == declaration.signature]
            statuses[declaration.signature] = (
                self._stored_status(declaration, own)
                if declaration.signature in self._stored
                else self._status(declaration, declaration.signature in opened, own)
            )
        self.unknowns = Unknowns(coding, statuses)
        self.priors = np.zeros(self.unknowns.size)
        for predicate, (keys, probabilities) in self._soft.items():
            places, found = located(self.unknowns.statuses[predicate].unknown, keys)
            log_odds = np.log(probabilities) - np.log1p(-probabilities)
            self.priors[self.unknowns.offsets[predicate] + places[found]] = log_odds[found]

    def _has_uncertain(self, declaration: Declaration) -> bool:
        name, arity = declaration.signature
        return (uncertain_name(name), arity + 1) in self.view.catalog.vocabulary

    def _gaps(self, declaration: Declaration, is_overridden: bool) -> pa.Table | None:
        """What the source leaves open of a large predicate: soft atoms, or blocks with no true one.

        None if its facts are to be fetched: they are few, lie in no world, or fill blocks that
        must be checked one by one.
        """
        view, (name, arity) = self.view, declaration.signature
        if view.is_fetched(declaration.signature) or not view.has_facts(declaration.signature):
            return None
        if view.worlds and not view.source_rows[declaration.signature].predicate.world:
            return None
        atom = Literal(name, tuple(Var(f"a{place}") for place in range(arity)))
        if not declaration.exclusive:
            if not self._has_uncertain(declaration):
                return pa.table({})
            soft = Literal(uncertain_name(name), (*atom.args, Var(f"a{arity}")))
            return Engine(view.catalog).bindings((soft, atom.negate()), soft.variables, view.worlds)
        negatives = view.catalog.declarations.negatives if view.catalog.declarations else {}
        if is_overridden or self._has_uncertain(declaration) or declaration.signature in negatives:
            return None
        return _empty_blocks(view, declaration)

    def _coding(self, touched: Sequence[Declaration]) -> Coding:
        """Numbers all that may be unknown, and not the other constants of a large type."""
        needed: dict[str, pa.Table | None] = {}
        for declaration in touched:
            gaps = self._stored.get(declaration.signature)
            for place, name in enumerate(declaration.types):
                domain = self.view.domain(name)
                earlier = needed.get(name, domain.at_hand)
                if gaps is None or earlier is None or place in declaration.exclusive:
                    needed[name] = None
                elif gaps.num_rows:
                    own = gaps.select([*self.view.origin.world_column, f"a{place}"])
                    needed[name] = domain.united([earlier, own])
        return Coding(self.view, needed)

    def _stored_status(self, declaration: Declaration, given: list[Literal]) -> Status:
        predicate, gaps, unknown = declaration.signature, self._stored[declaration.signature], _NONE
        if gaps.num_rows and declaration.exclusive:
            shared = [p for p in range(predicate[1]) if p not in declaration.exclusive]
            types, names = [declaration.types[p] for p in shared], [f"a{p}" for p in shared]
            unknown = (
                self.coding.atoms(types, gaps, names).completed(declaration.types, shared).keys()
            )
        elif gaps.num_rows:
            unknown = keys_of(self.coding, predicate, gaps)
            self._soft[predicate] = unknown, gaps[f"a{predicate[1]}"].to_numpy()
        true, false = self._said(given)
        return Status(without(unknown, true, false), true, without(np.concatenate([true, false])))

    def _said(self, given: Sequence[Literal]) -> list[np.ndarray]:
        """The keys of the atoms that are given as true, and of those given as false."""
        return [
            without(
                np.concatenate(
                    [_NONE, *(keys_of_atom(self.coding, g) for g in given if g.negated == sign)]
                )
            )
            for sign in (False, True)
        ]

    def _listed(self, name: str, declaration: Declaration, extra: int = 0) -> pa.Table:
        variables = [Var(f"a{position}") for position in range(len(declaration.types) + extra)]
        body = [Literal(name, tuple(variables))]
        table = Engine(self.view.catalog).bindings(body, variables, self.view.worlds)
        return table.filter(table[COUNT].to_numpy() > 0)

    def _status(self, declaration: Declaration, is_open: bool, given: list[Literal]) -> Status:
        predicate, coding, catalog = declaration.signature, self.coding, self.view.catalog
        is_open = is_open or bool(declaration.exclusive)
        unknown = false = _NONE
        if self._has_uncertain(declaration):
            table = self._listed(uncertain_name(declaration.name), declaration, 1)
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
        said_true, said_false = self._said(given)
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
            if declaration.exclusive and declaration.signature not in self._stored:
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


def _empty_blocks(view: View, declaration: Declaration) -> pa.Table | None:
    """The shared arguments of the blocks without a true atom. None if some block has several."""
    types, exclusive = declaration.types, declaration.exclusive
    shared = {Var(f"a{place}"): name for place, name in enumerate(types) if place not in exclusive}
    if not shared:
        return None
    terms = (Var(f"_a{p}" if p in exclusive else f"a{p}") for p in range(len(types)))
    atom = Literal(declaration.name, tuple(terms))
    domains = [Literal(domain_name(name), (variable,)) for variable, name in shared.items()]
    engine = view.knowing(literal.signature for literal in (atom, *domains))
    empty = engine.bindings((*domains, atom.negate()), list(shared), view.worlds)
    blocks = math.prod(view.domain(name).sizes for name in shared.values())
    facts = engine.bindings((atom,), (), view.worlds)
    is_sound = np.nansum(facts[COUNT].to_numpy()) == np.sum(blocks) - empty.num_rows
    return empty if is_sound else None
