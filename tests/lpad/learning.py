"""Learning tasks from lists of facts, and from worlds sampled by a program."""

import itertools
import random

import relearn
from relearn.inference import infer


def learning_text(targets, worlds):
    lines = [":- set_sc(neg_ex,given).", *(f"output({target})." for target in targets)]
    for number, facts in enumerate(worlds):
        lines += [f"begin(model(w{number})).", *facts, f"end(model(w{number}))."]
    return "\n".join(lines) + "\n"


def learning_task(folder, targets, worlds):
    path = folder / "worlds.pl"
    path.write_text(learning_text(targets, worlds))
    return relearn.connect(path).task()


def sampled_task(folder, program, targets, inputs, size):
    """Inputs are fair coins; each target is drawn with its exact probability given them."""
    rng, chances, worlds = random.Random(0), {}, []
    for values in itertools.product((0, 1), repeat=len(inputs)):
        given = "".join(f"{name}:{value}.\n" for name, value in zip(inputs, values, strict=True))
        chances[values] = infer(program + given, targets)
    for values in rng.choices(list(chances), k=size):
        facts = [f"{name}." for name in itertools.compress(inputs, values)]
        labels = [f"{t}." if rng.random() < chances[values][t] else f"neg({t})." for t in targets]
        worlds.append(facts + labels)
    return learning_task(folder, [f"{target}/0" for target in targets], worlds)


def probabilities(clauses):
    return [probability for clause in clauses for probability in clause.probabilities]
