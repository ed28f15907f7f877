"""A file's `set_lift`, `set_sc` and `set_lm` directives, as settings of our learners."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from relearn.formats.prolog.terms import PrologTerm, parts, prolog_text

SYSTEMS = {"set_lift": "liftcover", "set_sc": "slipcover", "set_lm": "lemur"}

_NUMBERS = {
    "beamsize": "beam_size",
    "max_iter": "iterations",
    "megaex_bottom": "bottom_worlds",
    "initial_clauses_per_megaex": "bottoms_per_world",
    "d": "saturation_steps",
    "depth": "depth",
    "max_var": "max_variables",
    "maxdepth_var": "max_depth",
    "max_body_length": "max_literals",
    "max_clauses": "max_candidates",
    "min_probability": "min_probability",
    "random_restarts_number": "restarts",
    "iter": "weight_iterations",
    "eps": "tolerance",
    "epsilon_em": "tolerance",
    "eps_f": "relative_tolerance",
    "epsilon_em_fraction": "relative_tolerance",
    "max_iter_structure": "theory_iterations",
    "background_clauses": "background_clauses",
    "mcts_iter": "rounds",
    "mcts_c": "exploration",
    "mcts_max_depth": "horizon",
    "mcts_maxrestarts": "max_rules",
}
_CHOICES: dict[str, tuple[str, Mapping[Any, Any]]] = {
    "specialization": ("refinement", {"bottom": "bottom", "mode": "mode"}),
    "neg_literals": ("negation", {"true": True, "false": False}),
    "single_var": ("groundings", {"true": "once", "false": "each"}),
    "parameter_learning": (
        "optimizer",
        dict.fromkeys(("em", "em_python", "em_torch"), "em")
        | dict.fromkeys(("lbfgs", "gd", "gd_python", "gd_torch"), "lbfgs"),
    ),
}
_SWITCHES = {"neg_ex": ("cw", "given"), "depth_bound": ("true", "false")}
_PENALTIES = ("regularization", "gamma", "ab")
_HARMLESS = (
    "verbosity",
    "threads",
    "processor",
    "compiling",
    "tabling",
    "bagof",
    "epsilon_parsing",
)
"""They choose what is printed, and how the same answers are computed."""
# What LIFTCOVER takes when a file names a penalty but not its strength.
_GAMMA, _AB = 10, (0, 10)
_DEPTH = 2
"""cplint's, for a file that asks for a depth bound without giving one."""


def learner_settings(
    given: Mapping[str, tuple[PrologTerm, str]], system: str, warnings: list[str]
) -> dict[str, Any]:
    """`given` holds each setting's value and `file:line`. Those without a twin draw a warning."""
    numbers = _NUMBERS | ({"max_rules": "max_rules"} if system == "slipcover" else {})
    settings: dict[str, Any] = {}
    for name, (value, origin) in given.items():
        if name in numbers and isinstance(value, int | float):
            if value >= 0:  # -1 means no limit.
                settings[numbers[name]] = value
        elif name in _CHOICES and value in _CHOICES[name][1]:
            settings[_CHOICES[name][0]] = _CHOICES[name][1][value]
        elif name in numbers or name in _CHOICES:
            warnings.append(f"{origin}: {name} cannot be {prolog_text(value)}, so it is ignored.")
    _warn_of_unused(given, {*numbers, *_CHOICES}, warnings)
    if given.get("depth_bound", ("",))[0] == "false":
        settings.pop("depth", None)
    elif "depth_bound" in given:
        settings.setdefault("depth", _DEPTH)
    return settings | _penalties(given, warnings)


def _warn_of_unused(
    given: Mapping[str, tuple[PrologTerm, str]], translated: set[str], warnings: list[str]
) -> None:
    for name, (value, origin) in given.items():
        if name in _SWITCHES and value not in _SWITCHES[name]:
            warnings.append(f"{origin}: {name} cannot be {prolog_text(value)}, so it is ignored.")
    known = {*translated, *_SWITCHES, *_PENALTIES, *_HARMLESS}
    if unused := {name: origin for name, (_, origin) in given.items() if name not in known}:
        named = [f"{name} (line {origin.rpartition(':')[2]})" for name, origin in unused.items()]
        hint = " Use --seed for a seed." if "seed" in unused else ""
        warnings.append(
            f"{next(iter(unused.values()))}: relearn has nothing like these settings, so they are "
            f"ignored: {', '.join(named)}.{hint}"
        )


def _penalties(given: Mapping[str, tuple[PrologTerm, str]], warnings: list[str]) -> dict[str, Any]:
    named = [given[name] for name in _PENALTIES if name in given]
    if not named:
        return {}
    kind, _ = given.get("regularization", ("l1", ""))
    gamma, _ = given.get("gamma", (_GAMMA, ""))
    prior = parts(given["ab"][0])[1] if "ab" in given else _AB
    none = {"l1": 0, "l2": 0, "prior_a": 0, "prior_b": 0}
    match kind, gamma, prior:
        case "no" | "none", _, _:
            return none
        case "l1" | "l2" as name, int() | float(), _:
            return none | {name: gamma}
        case "bayesian" | "bayes", _, (int() | float() as a, int() | float() as b):
            return none | {"prior_a": a, "prior_b": b}
    warnings.append(
        f"{named[0][1]}: this regularization is ignored. Set l1, l2, or prior_a and prior_b."
    )
    return {}
