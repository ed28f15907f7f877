"""Random programs, and their meaning by the definition: every grounding, every world."""

import itertools
import math
import operator
import random
from collections import defaultdict

from relearn.formats.lpad import parse_program
from relearn.logic.clauses import Literal, variables_of
from relearn.logic.printing import literal_text

CONSTANTS = (1, 2)
# Predicates by stratum. A body calls its own stratum or a lower one, and negates only lower ones.
STRATA = ([("d", 1), ("e", 2)], [("p", 1), ("q", 0), ("r", 2)], [("s", 1), ("t", 0)])
PREDICATES = [predicate for stratum in STRATA for predicate in stratum]
TESTS = {"<": operator.lt, "=<": operator.le, "\\=": operator.ne, "=": operator.eq}


def _atom(rng, predicate, terms):
    name, arity = predicate
    return name + (f"({','.join(str(rng.choice(terms)) for _ in range(arity))})" if arity else "")


def _annotated(rng, heads):
    if len(heads) == 1 and rng.random() < 0.45:
        return heads[0]
    cuts = sorted(rng.sample(range(1, 10), len(heads)))
    if len(heads) > 1 and rng.random() < 0.3:
        cuts[-1] = 10
    shares = [(high - low) / 10 for low, high in zip([0, *cuts], cuts, strict=False)]
    return "; ".join(f"{share}::{head}" for share, head in zip(shares, heads, strict=True))


def _rule(rng, level, predicate):
    lower = [p for stratum in STRATA[:level] for p in stratum]
    terms = ["X", "X", "Y", "Y", *CONSTANTS]
    body = [_atom(rng, rng.choice(lower + STRATA[level]), terms) for _ in range(rng.randint(1, 2))]
    bound = [v for v in "XY" if v in "".join(body)]
    if rng.random() < 0.4:
        body.append("\\+ " + _atom(rng, rng.choice(lower), [*bound, *CONSTANTS, "_"]))
    if bound and rng.random() < 0.25:
        body.append(f"{rng.choice(bound)} {rng.choice(list(TESTS))} {rng.choice([*bound, 2])}")
    others = [rng.choice(STRATA[level]) for _ in range(rng.choice([0, 0, 0, 1, 2]))]
    heads = [_atom(rng, p, [*bound, *bound, *CONSTANTS]) for p in [predicate, *others]]
    return f"{_annotated(rng, list(dict.fromkeys(heads)))} :- {', '.join(body)}."


def random_program(seed, max_worlds=400, data=()):
    """ProbLog text with disjunctions, negation and cycles, small enough to enumerate.

    With `data`, the lowest stratum is left to those facts.
    """
    rng = random.Random(seed)
    while True:
        facts = [_atom(rng, p, CONSTANTS) for p in STRATA[0] for _ in range(p[1] + 1)]
        lines = [] if data else [f"{_annotated(rng, [fact])}." for fact in facts]
        for level in (1, 2):
            extra = rng.sample(STRATA[level], rng.randint(0, 2))
            lines += [_rule(rng, level, predicate) for predicate in STRATA[level] + extra]
        text = "\n".join(lines) + "\n"
        if 4 <= Worlds(text + "".join(data)).size <= max_worlds:
            return text


class Worlds:
    def __init__(self, text):
        ground = [g for clause in parse_program(text).clauses for g in _groundings(clause)]
        # A grounding whose body can never hold makes no difference to any atom.
        possible = _closure(set(), [(h, body, ()) for heads, body, _ in ground for h, _ in heads])
        self.ground = [g for g in ground if possible.issuperset(g[1])]
        self.options = [_options(heads) for heads, _, _ in self.ground]
        self.size = math.prod(map(len, self.options))

    def __iter__(self):
        """Each world's true atoms and probability."""
        for selection in itertools.product(*self.options):
            rules = [(h, *g[1:]) for (h, _), g in zip(selection, self.ground, strict=True) if h]
            true = set()
            for stratum in STRATA:
                true = _closure(true, [rule for rule in rules if rule[0].signature in stratum])
            yield set(map(literal_text, true)), math.prod(p for _, p in selection)

    def meeting(self, evidence):
        return [(w, p) for w, p in self if all((a in w) == held for a, held in evidence.items())]

    def marginals(self, evidence):
        worlds, found = self.meeting(evidence), defaultdict(float)
        total = sum(probability for _, probability in worlds)
        for true, probability in worlds:
            for atom in true:
                found[atom] += probability / total
        return dict(found)


def _options(heads):
    left = 1 - sum(probability for _, probability in heads)
    return heads + ([(None, left)] if left > 1e-9 else [])


def _instances(literal):
    for values in itertools.product(CONSTANTS, repeat=len(literal.variables)):
        yield literal.substitute(dict(zip(literal.variables, values, strict=True)))


def _groundings(clause):
    variables = variables_of(x for x in (*clause.heads, *clause.body) if not x.negated)
    for values in itertools.product(CONSTANTS, repeat=len(variables)):
        binding = dict(zip(variables, values, strict=True))
        body = [literal.substitute(binding) for literal in clause.body]
        if all(TESTS[x.predicate](*x.args) for x in body if x.is_builtin):
            heads = [head.substitute(binding) for head in clause.heads]
            yield (
                list(zip(heads, clause.probabilities, strict=True)),
                [x for x in body if not x.negated and not x.is_builtin],
                [Literal(*atom[:2]) for x in body if x.negated for atom in _instances(x)],
            )


def _closure(true, rules):
    while True:
        new = {h for h, needs, bars in rules if true.issuperset(needs) and true.isdisjoint(bars)}
        if new <= true:
            return true
        true = true | new


def queries():
    return [name + (f"({','.join('AB'[:arity])})" if arity else "") for name, arity in PREDICATES]


def random_evidence(seed, worlds):
    """Up to three observations from one of the worlds, so that they are possible."""
    rng, everything = random.Random(seed), [true for true, _ in worlds]
    true, atoms = rng.choice(everything), sorted(set().union(*everything))
    return {atom: atom in true for atom in rng.sample(atoms, min(rng.randint(0, 3), len(atoms)))}
