"""The JSON model file. It holds data only: loading one runs no code and no SQL from it."""

from __future__ import annotations

import importlib
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from relearn.catalog.records import from_record, to_record
from relearn.errors import RelearnError
from relearn.metrics.figures import Metrics, recounted
from relearn.models.frame import Frame
from relearn.models.rules import Provenance, Rule
from relearn.models.scorer import ObviousGuess, Scorer

FORMAT = "relearn-model"
VERSION = 3
"""Version 2 added the kinds `scorecard` and `recommender`, and the key `unused`. Version 3 added
measurements, effects that multiply, slopes that carry on, two-way tables and the key `baseline`."""

_KINDS = {
    "noisy-or": ("models.noisy_or", "NoisyOrModel"),
    "additive": ("models.additive", "AdditiveModel"),
    "scorecard": ("models.scorecard", "ScorecardModel"),
    "recommender": ("models.links.recommender", "RecommenderModel"),
    "graph": ("models.links.graph_model", "GraphModel"),
    "theory": ("ilp.model", "TheoryModel"),
    "lpad": ("lpad.model", "LPADModel"),
    "mln": ("mln.model", "MLNModel"),
    "composite": ("models.composite", "CompositeModel"),
}


def as_document(model: Scorer) -> dict[str, Any]:
    """The time taken is left out, so that the same seed and data give the same file."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "kind": model.kind,
        "learner": model.learner,
        "target": model.target,
        "settings": dict(model.provenance.settings),
        "warnings": list(model.warnings),
        "unused": to_record(model.unused),
        "reading": list(model.reading),
        "leaks": to_record(model.leaks),
        "rules": [to_record(rule) for rule in model.rules],
        "parameters": model._parameters(),
        "frame": to_record(model.frame),
        "baseline": model.baseline and _baseline_record(model.baseline),
    }


def _baseline_record(baseline: ObviousGuess) -> dict[str, Any]:
    """Its model has the task of the one that holds it, so that is not written twice."""
    guess = baseline.model
    return {
        "description": baseline.description,
        "held_out": to_record(baseline.held_out),
        "kind": guess.kind,
        "rules": to_record(guess.rules),
        "parameters": guess._parameters(),
        "predicates": to_record(guess.frame.predicates),
    }


def _baseline_from(record: Mapping[str, Any], document: Mapping[str, Any]) -> ObviousGuess:
    own = {key: record[key] for key in ("kind", "rules", "parameters")}
    frame = {**document["frame"], "predicates": record["predicates"]}
    bare: dict[str, Any] = {"frame": frame, "baseline": None, "warnings": [], "unused": []}
    held_out = from_record(Metrics | None, record["held_out"], "baseline.held_out")
    return ObviousGuess(
        from_record(str, record["description"], "baseline.description"),
        from_document({**document, **own, **bare}),
        held_out and recounted(held_out),
    )


def dumps(model: Scorer) -> str:
    return json.dumps(as_document(model), indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def from_document(document: Any) -> Any:
    """The model, whose class is known only from the document's `kind`."""
    if not isinstance(document, Mapping) or document.get("format") != FORMAT:
        raise RelearnError("it is not a relearn model")
    if document["version"] not in range(1, VERSION + 1):
        raise RelearnError(
            f"its format version is {document['version']!r}, and this relearn reads up to "
            f"{VERSION}. Upgrade relearn"
        )
    if document["kind"] not in _KINDS:
        raise RelearnError(f"its kind {document['kind']!r} is unknown. Upgrade relearn")
    module, class_name = _KINDS[document["kind"]]
    model_class: type[Scorer] = getattr(importlib.import_module(f"relearn.{module}"), class_name)
    frame = from_record(Frame, document["frame"], "frame")
    if not frame.targets:
        raise RelearnError("frame.targets is empty")
    if document["version"] == 1:  # It must see its files as it did when it was learned.
        options = {**frame.spec.options, "file_rules": 1}
        frame = replace(frame, spec=replace(frame.spec, options=options))
    rules = from_record(tuple[Rule, ...], document["rules"], "rules")
    model = model_class._restore(frame, rules, document["parameters"])
    model._check()
    told = {name: document[name] for name in ("learner", "settings", "warnings")}
    told |= {name: document.get(name, []) for name in ("unused", "reading", "leaks")}
    model.provenance = from_record(Provenance, told, "the model")
    if document.get("baseline") is not None:
        model.baseline = _baseline_from(document["baseline"], document)
    return model


def loads(text: str, origin: str = "the model") -> Any:
    """`origin` names the text's file in messages."""
    try:
        return from_document(json.loads(text, parse_constant=_refuse))
    except json.JSONDecodeError as error:
        where, cause = f"{origin}:{error.lineno}:{error.colno}", f"it is not JSON ({error.msg})"
    except RelearnError as error:
        where, cause = origin, str(error).rstrip(".")
    except KeyError as error:
        where, cause = origin, f"the key {error} is missing"
    except (
        TypeError,
        ValueError,
        AttributeError,
        IndexError,
        OverflowError,
        RecursionError,
    ) as error:
        where, cause = origin, f"it is damaged ({error})"
    raise RelearnError(
        f"{where}: cannot load the model: {cause}. Model files come from save or export."
    )


def _refuse(spelling: str) -> None:
    raise RelearnError(f"{spelling} is not a finite number")
