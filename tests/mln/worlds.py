"""Small Markov logic databases, and their counts by listing every grounding."""

import itertools
import math
from typing import NamedTuple

import pyarrow as pa

from relearn.backends.duckdb import DuckDBBackend
from relearn.catalog.predicates import Argument, Predicate, Vocabulary, domain_name
from relearn.catalog.schema import Catalog, Declarations
from relearn.formats.alchemy.network import network_of
from relearn.formats.alchemy.program import parse_program
from relearn.logic.terms import Var
from relearn.mln.data.view import view_of_catalog

COMPARE = {"=": lambda a, b: a == b, "\\=": lambda a, b: a != b, "<": lambda a, b: a < b}


class World(NamedTuple):
    domains: dict
    facts: set
    """Pairs of a predicate's name and its arguments."""

    def atoms(self, declaration):
        tuples = itertools.product(*(self.domains[name] for name in declaration.types))
        return [(declaration.name, arguments) for arguments in tuples]

    def changed(self, true=(), false=()):
        return World(self.domains, (self.facts - set(false)) | set(true))

    def holds(self, literal, binding):
        values = tuple(binding[t] if isinstance(t, Var) else t for t in literal.args)
        if literal.is_builtin:
            return COMPARE[literal.predicate](*values) != literal.negated
        return ((literal.predicate, values) in self.facts) != literal.negated

    def true_groundings(self, network, clause):
        types = network.variable_types(clause)

        def bindings(variables):
            for values in itertools.product(*(self.domains[types[v]] for v in variables)):
                yield dict(zip(variables, values, strict=True))

        return sum(
            any(
                self.holds(literal, grounding | witness)
                for witness in bindings(clause.existential)
                for literal in clause.literals
            )
            for grounding in bindings(clause.universal)
        )

    def flip(self, network, clause, atom):
        with_it, without = self.changed(true=[atom]), self.changed(false=[atom])
        return with_it.true_groundings(network, clause) - without.true_groundings(network, clause)

    def score(self, network):
        return sum(c.weight * self.true_groundings(network, c) for c in network.clauses)

    def probability(self, network, atom):
        odds = self.changed(true=[atom]).score(network) - self.changed(false=[atom]).score(network)
        return 1 / (1 + math.exp(-odds))


def network(text):
    return network_of(parse_program(text))


def world_of(declarations, facts):
    """The world whose constants are those of its facts."""
    types = {declaration.name: declaration.types for declaration in declarations}
    domains = {name: set() for names in types.values() for name in names}
    for predicate, arguments in facts:
        for name, value in zip(types[predicate], arguments, strict=True):
            domains[name].add(value)
    return World({name: sorted(values) for name, values in domains.items()}, set(facts))


def facts_of(text):
    """`p(A,B) q(A)` as facts."""
    atoms = [atom.rstrip(")").split("(") for atom in text.split()]
    return {(name, tuple(arguments.split(","))) for name, arguments in atoms}


def atom_table(worlds, rows, arity):
    """`rows` are pairs of a world's number and a tuple of constants."""
    columns = {"_world": [f"w{number}" for number, _ in rows]} if len(worlds) > 1 else {}
    columns |= {f"a{p}": [values[p] for _, values in rows] for p in range(arity)}
    return pa.table({name: pa.array(values, pa.string()) for name, values in columns.items()})


def view(network, worlds, counting="auto"):
    """One world makes a source without worlds."""
    backend, predicates = DuckDBBackend(threads=1), []
    names = tuple(f"w{number}" for number in range(len(worlds))) if len(worlds) > 1 else ()

    def add(name, types, tuples_of):
        rows = [(n, values) for n, world in enumerate(worlds) for values in tuples_of(world)]
        table = backend.work_table(atom_table(worlds, rows, len(types)))
        arguments = tuple(Argument((f"a{p}",), ("text",), t) for p, t in enumerate(types))
        predicates.append(Predicate(name, table, arguments, world="_world" if names else None))

    for name, types, _ in network.declarations:
        add(name, types, lambda w, name=name: sorted(a for p, a in w.facts if p == name))
    for name in worlds[0].domains:
        add(domain_name(name), [name], lambda w, name=name: [(c,) for c in w.domains[name]])
    declarations = Declarations("alchemy", worlds=names)
    catalog = Catalog(backend, (), Vocabulary(predicates), declarations=declarations)
    return view_of_catalog(catalog, network, counting=counting)
