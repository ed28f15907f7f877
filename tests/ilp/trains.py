"""Random trains in Aleph's three files, with two planted rules."""

import random

MODES = """
:- modeh(1,express(+train)).
:- modeb(*,has_car(+train,-car)).
:- modeb(1,long(+car)).
:- modeb(1,red(+car)).
:- modeb(1,use(+car,#use)).
:- modeb(*,coupled(+car,-car)).
:- modeb(1,electric(+train)).
"""
PLANTED = {
    "express(Train) :- electric(Train).",
    "express(Train) :- has_car(Train,Car), long(Car), use(Car,dining).",
}


def write_trains(folder, directives="", *, trains=60, flipped=0.0, seed=0):
    """An express is electric, or has a long dining car. A share of the labels is `flipped`."""
    chance = random.Random(seed)
    facts, examples = [], {True: [], False: []}
    for train in (f"t{number:02}" for number in range(trains)):
        is_express = chance.random() < 0.15
        facts += [f"electric({train})."] * is_express
        for place in range(3):
            car, use = f"{train}_{place}", chance.choice(["dining", "mail", "sleeper"])
            is_long, is_red = chance.random() < 0.5, chance.random() < 0.5
            facts += [f"has_car({train},{car}).", f"use({car},{use})."]
            facts += [f"long({car})."] * is_long + [f"red({car})."] * is_red
            facts += [f"coupled({train}_{place - 1},{car})."] * (place > 0)
            is_express |= is_long and use == "dining"
        examples[is_express != (chance.random() < flipped)].append(f"express({train}).")
    (folder / "trains.b").write_text("\n".join([directives, MODES, *sorted(facts)]))
    (folder / "trains.f").write_text("\n".join(examples[True]))
    (folder / "trains.n").write_text("\n".join(examples[False]))
    return folder / "trains.b"
