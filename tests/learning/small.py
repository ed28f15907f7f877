"""Each learner, set up to finish quickly on the shop of `tests.backends.shop`."""

from relearn.learning.registry import learner_class

PROGRAMS = {
    "lift-weights": ("shop.pl", "churned(C):0.5 :- order_customer(_,C).\nchurned(C):0.5."),
    "emblem": ("shop.pl", "busy(C):0.5 :- order_customer(_,C).\nchurned(C):0.5 :- busy(C)."),
    "mln-weights": ("shop.mln", "order_customer(o,c) => churned(c)"),
}
WITHOUT_TIME = ("mln-weights", "hgsm", "hdsm", "dmsp", "gslp", "mgslp", "dslp")
WITHOUT_TIME += ("msl", "ils", "ils-dsl", "busl", "lhl", "lsm", "mbn")
SMALL = {"max_literals": 3, "max_length": 3, "rounds": 10, "iterations": 2, "max_rules": 5}


def small_learner(name, task, folder, **changes):
    chosen = learner_class(name)
    settings = {key: value for key, value in SMALL.items() if key in chosen.settings()}
    if name in PROGRAMS:
        file, text = PROGRAMS[name]
        (folder / file).write_text(text.replace("churned", task.target.head.predicate))
        settings["program"] = folder / file
    return chosen(seed=1, **settings | changes)
