"""Queries on a Markov logic network: Alchemy's `infer`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from relearn.backends.duckdb import DuckDBBackend
from relearn.catalog.predicates import Vocabulary
from relearn.catalog.schema import Catalog
from relearn.errors import RelearnError, nearest
from relearn.formats.alchemy.evidence import evidence_literals, query_atoms
from relearn.formats.alchemy.network import network_of
from relearn.formats.alchemy.program import Program, Statement, read_program
from relearn.formats.alchemy.writer import atom_texts, literal_text
from relearn.learning.settings import Setting, checked_settings
from relearn.logic.clauses import Literal
from relearn.logic.markov import Network
from relearn.mln.data.atom_tables import WORLD
from relearn.mln.data.programs import SourceTypes, program_network
from relearn.mln.data.view import view_of_catalog
from relearn.mln.infer.evidence import QueryEvidence
from relearn.mln.infer.inference import Reasoner
from relearn.mln.infer.solving import METHODS, Options
from relearn.mln.infer.unknowns import Unknowns, among, keys_of_atom
from relearn.models.inference_result import Inference
from relearn.runtime import warn
from relearn.task.spec import TaskSpec

if TYPE_CHECKING:
    from relearn.models.base import Model
    from relearn.models.scorer import TaskSource

_SETTINGS = {
    name: Setting(name, None, "", kind, (), False, minimum, None)
    for name, kind, minimum in (
        ("samples", int, 1),
        ("tolerance", float, 0),
        ("iterations", int, 1),
        ("flips", int, 1),
        ("open", str, None),
        ("world", str, None),
    )
}


def infer(
    program: Path,
    queries: Sequence[str],
    evidence: Sequence[str],
    *,
    data: Catalog | None,
    method: str,
    map: bool,
    seed: int,
    settings: Mapping[str, Any],
) -> Inference:
    """The queries' predicates are open world, and the others closed."""
    chosen = checked_settings(settings, _SETTINGS, "Inference")
    opened, world = chosen.pop("open", ""), chosen.pop("world", None)
    methods = (*METHODS, "maxwalksat") if map else METHODS
    if method not in methods:
        raise RelearnError(f"There is no method {method!r}. {nearest(method, methods)}")
    if not queries:
        raise RelearnError("Say what to infer with --query: a predicate's name, or an atom.")
    with ExitStack() as stack:
        if data is None:
            data = Catalog(stack.enter_context(closing(DuckDBBackend())), (), Vocabulary())
        worlds = _worlds(data, world)
        source = SourceTypes(data, data.vocabulary, worlds=worlds)
        written = source.with_bins(read_program(program))
        declared = written.declarations | source.declarations
        asked = [atom for text in queries for atom in query_atoms(text, declared, "--query")]
        also = query_atoms(opened, declared, "--set open") if opened else []
        also += [declared[name].atom for name in written.open_predicates]
        for name in sorted(written.closed.intersection(atom.predicate for atom in asked)):
            warn(f"{name} is declared closed world with *, but is queried, so it is taken as open.")
        given = [literal for text in evidence for literal in evidence_literals(text)]
        given += [Literal(name, row) for name, row in written.facts]
        network, (asked, also, given) = _network(written, source, asked, also, given)
        view = stack.enter_context(view_of_catalog(data, network, worlds))
        known = QueryEvidence(view, network, [a.signature for a in asked + also], given)
        known.check()
        reasoner = Reasoner(known.unknowns, network, known.priors)
        options = Options(method, seed, **chosen)
        answers = [(atom, _instances(atom, known.unknowns)) for atom in asked]
        if map:
            solution = reasoner.best_state(options)
        else:
            solution = reasoner.marginals(options, _wanted(answers, known.unknowns))
        found = _by_text(answers, known.unknowns, solution.values)
    if map:
        true = tuple(atom for atom, value in found.items() if value)
        return Inference(dict.fromkeys(true, 1.0), solution.method, true)
    bound = 2 * solution.error if solution.error else None
    return Inference(found, solution.method, error_bound=bound)


def model_from_program(path: str | Path, database: TaskSource, spec: TaskSpec) -> Model:
    """Without a target, on a source that names none, the model is of every predicate."""
    from relearn.mln.model import MLNModel

    try:
        task = database.task_for(spec)
    except RelearnError:
        if spec.target is not None:
            raise
        task = database.task_for(replace(spec, options={**spec.options, "every_predicate": True}))
    return MLNModel.of(task, program_network(path, task, needs_weights=True))


def _worlds(data: Catalog, world: str | None) -> list[str] | None:
    worlds = data.declarations.worlds if data.declarations else ()
    if world is not None and world not in worlds:
        raise RelearnError(f"The data has no world {world!r}. {nearest(world, worlds)}")
    return None if world is None else [world]


def _network(
    program: Program,
    source: SourceTypes,
    asked: list[Literal],
    also: list[Literal],
    given: list[Literal],
) -> tuple[Network, list[list[Literal]]]:
    """Queries and evidence are typed like unit clauses, so their constants join the domains."""
    groups = {"--query": asked, "--set open": also, "--evidence": given}
    units = [
        Statement(literal, 0.0, (), 0, origin)
        for origin, group in groups.items()
        for literal in group
    ]
    extended = replace(program, statements=program.statements + units)
    network = network_of(extended, source.data(), needs_weights=True)
    typed = [[c.literals[0] for c in network.clauses if c.origin == origin] for origin in groups]
    return network.with_clauses(c for c in network.clauses if c.origin not in groups), typed


def _instances(atom: Literal, unknowns: Unknowns) -> np.ndarray:
    """The keys of a query's unknown instances. A ground query is answered even if it is known."""
    if atom.args and not atom.variables:
        return keys_of_atom(unknowns.coding, atom)
    return unknowns.statuses[atom.signature].unknown[unknowns.matching(atom)[0]]


def _wanted(answers: list[tuple[Literal, np.ndarray]], unknowns: Unknowns) -> np.ndarray:
    wanted = np.zeros(unknowns.size, bool)
    for atom, keys in answers:
        status = unknowns.statuses[atom.signature]
        wanted[unknowns.span(atom.signature)] |= among(status.unknown, keys)
    return wanted


def _by_text(
    answers: list[tuple[Literal, np.ndarray]], unknowns: Unknowns, values: np.ndarray
) -> dict[str, float]:
    found: dict[str, float] = {}
    for atom, keys in answers:
        table = unknowns.table(atom.signature, keys)
        columns = [table[f"a{position}"].to_pylist() for position in range(len(atom.args))]
        texts = atom_texts(atom.predicate, columns, len(keys))
        if len(set(texts)) < len(texts):
            worlds = ", ".join(sorted(set(table[WORLD].to_pylist()))[:5])
            raise RelearnError(
                f"Atoms of {literal_text(atom)} occur in several worlds of the data ({worlds}). "
                "Choose one with --set world=NAME."
            )
        found |= zip(texts, unknowns.values_at(atom.signature, keys, values).tolist(), strict=True)
    return found
