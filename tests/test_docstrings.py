"""The public API explains itself: each argument, each result, and an example that runs."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import relearn
from relearn import extend
from relearn.evaluation.comparison import Comparison, Standing
from relearn.evaluation.training import Training
from relearn.evaluation.validation import CrossValidation, Fold
from relearn.learning.registry import LEARNERS, learner_class
from relearn.models.explanation import Explanation
from relearn.models.factors import Factor, Level
from relearn.models.inference_result import Inference
from relearn.models.rules import Provenance, Reason, Rule, Unused

RESULTS = (Training, CrossValidation, Fold, Comparison, Standing, Explanation, Inference)
PARTS_OF_A_MODEL = (Rule, Reason, Factor, Level, Provenance, Unused)
MADE_FOR_THE_USER = (relearn.Database, relearn.Model, extend.NoisyOrModel)
"""Nobody calls their constructors, so those have no arguments to explain."""


def exported():
    learners = {class_name for _, class_name in LEARNERS.values()}
    named = [getattr(relearn, name) for name in relearn.__all__ if name not in learners]
    return [*dict.fromkeys(named + [getattr(extend, name) for name in extend.__all__])]


def members(owner):
    """Its public methods and properties, with those that it inherits from our own classes."""
    for base in owner.__mro__:
        for name, member in vars(base).items():
            function = getattr(member, "fget", None) or getattr(member, "__func__", member)
            is_ours = inspect.isfunction(function) and function.__module__.startswith("relearn")
            if is_ours and not name.startswith("_"):
                yield function, isinstance(member, property)


PUBLIC = [*exported(), *RESULTS, *PARTS_OF_A_MODEL]
CLASSES = [each for each in PUBLIC if inspect.isclass(each)]
MEMBERS = dict(member for owner in CLASSES for member in members(owner))
FUNCTIONS = [each for each in PUBLIC if each not in CLASSES]
FUNCTIONS += [function for function, is_property in MEMBERS.items() if not is_property]


def listed(documented, section):
    """The names under a heading such as `Args:`."""
    found = re.search(rf"^{section}:\n((?:    .*\n?)+)", inspect.getdoc(documented) or "", re.M)
    return re.findall(r"^    \**(\w+):", found[1], re.M) if found else []


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def test_every_function_explains_each_argument_and_no_other():
    assert len(FUNCTIONS) > 50
    assert not [f.__qualname__ for f in FUNCTIONS if listed(f, "Args") != parameters(f)]


def test_every_function_with_a_result_explains_it():
    giving = [f for f in FUNCTIONS if f.__annotations__["return"] != "None"]
    assert not [f.__qualname__ for f in giving if "\nReturns:\n" not in (inspect.getdoc(f) or "")]


def test_every_property_is_explained():
    assert not [function.__qualname__ for function in MEMBERS if not function.__doc__]


@pytest.mark.parametrize("owner", [each for each in CLASSES if each not in MADE_FOR_THE_USER])
def test_a_class_explains_each_argument_or_field(owner):
    if dataclasses.is_dataclass(owner):
        names = [field.name for field in dataclasses.fields(owner)]
    elif issubclass(owner, Exception):
        names = []
    else:
        names = getattr(owner, "_fields", None) or parameters(owner)
    source = Path(inspect.getfile(owner)).read_text(encoding="utf-8")
    body = re.search(rf"^class {owner.__name__}\b.*?(?=^\S|\Z)", source, re.M | re.S)[0]
    beside_the_field = re.findall(r'^    (\w+): .*\n    """', body, re.M)
    explained = {*listed(owner, "Args"), *listed(owner, "Attributes"), *beside_the_field}
    assert set(names) <= explained


def test_the_main_entry_points_have_examples():
    owners = (relearn.Database, relearn.Model, relearn.Learner)
    methods = [f for owner in owners for f, is_property in members(owner) if not is_property]
    shown = [each for each in (*exported(), *methods) if each is not extend.NoisyOrModel]
    assert not [each.__qualname__ for each in shown if ">>>" not in each.__doc__]


@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner_explains_each_setting(name):
    learner = learner_class(name)
    explained = {name for name, setting in learner.settings().items() if setting.help}
    assert {field.name for field in dataclasses.fields(learner)} == explained | {"program"}
