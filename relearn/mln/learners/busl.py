"""BUSL, after Mihalkova and Mooney's "Bottom-up learning of Markov logic network structure"."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from relearn.engine.engine import TooLarge
from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.logic.canonical import canonical_body
from relearn.logic.clauses import Literal, variables_of
from relearn.mln.data.coding import Atoms
from relearn.mln.learners.structure_base import GenerativeLearner
from relearn.mln.search.boolean_table import BooleanTable, table_of
from relearn.mln.search.candidates import by_gain
from relearn.mln.search.chains import Chain, shape
from relearn.mln.search.cut_short import capped, note_cut
from relearn.mln.search.dependence import cliques, grow_shrink
from relearn.mln.search.disjunctions import Disjunction
from relearn.mln.search.ground_atoms import ChainSettings, GroundAtoms
from relearn.mln.search.structure import Structure
from relearn.mln.search.symbols import Symbol, variable
from relearn.mln.search.templates import candidate_clauses, template_clauses
from relearn.mln.search.variable_literals import g_chains
from relearn.runtime import progress, should_stop


class BUSL(GenerativeLearner):
    """Markov logic clauses for every predicate, from the cliques of a network of short paths."""

    name = "busl"
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **GenerativeLearner.paper_settings,
        "tnode_literals": 2,
        "free_variables": 1,
        "all_signs": True,
    }

    tnode_literals: int = setting(3, "The most literals in a TNode.", minimum=1)
    free_variables: int = setting(2, "The most new variables in a TNode of several.", minimum=0)
    walks: int = setting(30, "The true atoms of a predicate that TNodes come from.", minimum=1)
    atoms_per_constant: int = setting(60, "The atoms of a predicate seen at a constant.", minimum=1)
    max_paths: int = setting(2000, "The most paths followed from one atom.", minimum=1)
    max_tnodes: int = setting(2000, "The most TNodes, over all predicates.", minimum=1)
    max_neighbours: int = setting(16, "The most TNodes that cliques are made of.", minimum=1)
    max_templates: int = setting(300, "The most cliques, over all predicates.", minimum=1)
    alpha: float = setting(0.15, "The significance level of the χ² tests.", minimum=0, maximum=1)
    all_signs: bool = setting(False, "Try all signs of a clique's literals, not one at a time.")

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        heads, settings = structure.heads, ChainSettings(atoms_per_constant=self.atoms_per_constant)
        ground = GroundAtoms(structure.symbols, structure.chain_symbols, settings)
        templates: list[Disjunction] = []
        with share_of_time(0.4):
            for done, head in enumerate(heads):
                progress("Building TNodes", done, len(heads))
                tnodes = self.tnodes(structure, ground, head)
                tnodes = capped(tnodes, math.ceil(self.max_tnodes / len(heads)), "max_tnodes")
                table = _table(structure, head, tnodes)
                most = math.ceil(self.max_templates / len(heads))
                templates += self._cliques(structure, table, most)
        with share_of_time(0.7):
            every = self.all_signs
            candidates = candidate_clauses(structure, templates, exhaustive=every, keep_all=every)
        for candidate in by_gain(candidates):
            structure.add(candidate.clause)
        return {"template_clauses": len(templates)}

    def tnodes(self, structure: Structure, ground: GroundAtoms, head: Symbol) -> list[Chain]:
        """The paths from the head's true atoms, variabilized: the shortest, then the commonest."""
        facts = structure.true_atoms(head)
        seeds = facts.take(structure.rng.permutation(len(facts))[: self.walks])
        note_cut("walks", len(facts) > self.walks)
        length = min(self.tnode_literals + 1, structure.limits.max_literals)
        shapes = ground.settled(lambda: self._shapes(ground, head, seeds, length))
        found: dict[Chain, Chain] = {}
        for numbered in sorted(shapes, key=lambda each: (len(each), -shapes[each])):
            path = [Literal(name, tuple(map(variable, terms))) for name, *terms in numbered]
            free = len(variables_of(path)) - len(head.types)
            if structure.limits.fit(path) and (len(path) == 2 or free <= self.free_variables):
                found.setdefault(canonical_body(path[1:], head.atom.variables), tuple(path[1:]))
        return list(found.values())

    def _shapes(self, ground: GroundAtoms, head: Symbol, seeds: Atoms, length: int) -> Counter:
        """How many of the seeds start a path of each shape."""
        shapes: Counter[tuple] = Counter()
        for seed, world in zip(ground.literals(head.name, seeds), seeds.worlds, strict=True):
            if len(set(seed.args)) == len(seed.args) and not should_stop():
                paths = capped(g_chains(ground, seed, world, length), self.max_paths, "max_paths")
                starts = (path[:end] for path in paths for end in range(2, len(path) + 1))
                shapes.update(dict.fromkeys(map(shape, starts), 1))
        return shapes

    def _cliques(self, structure: Structure, table: BooleanTable, most: int) -> list[Disjunction]:
        """A template for each clique that holds the head. A TNode's literals stay together."""
        blanket = grow_shrink(table.truth, table.values, self.alpha)
        blanket = capped(blanket, self.max_neighbours, "max_neighbours")
        largest = structure.limits.max_literals - 1
        groups = cliques(table.truth, table.values, blanket, self.alpha, largest)
        templates = template_clauses(table, groups, structure.limits, most + 1)
        return capped(templates, most, "max_templates")


def _table(structure: Structure, head: Symbol, tnodes: list[Chain]) -> BooleanTable:
    """A row per atom of the head, and a column per TNode: whether it has a true grounding."""
    symbols, names = structure.symbols, map(variable, itertools.count(len(head.types)))
    rows: Atoms = structure.sample(head.predicate).matching((), head.constants)[1]
    columns: dict[Chain, np.ndarray] = {}
    symbols.counts.prefetch_chains([*map(symbols.literal, (head.atom, *t))] for t in tnodes)
    for tnode in itertools.takewhile(lambda _: not should_stop(), tnodes):
        # TNodes share only the head's variables.
        own = {v: next(names) for v in variables_of(tnode) if v not in head.atom.args}
        first, *body = map(symbols.literal, (head.atom, *tnode))
        try:
            holds = symbols.counts.continuations(first, body, rows) > 0
        except TooLarge:
            note_cut("max_join_rows")
        else:
            columns[tuple(literal.substitute(own) for literal in tnode)] = holds
    return table_of(symbols, head.atom, rows, columns).informative()
