"""A task as one flat table of true and false, for learners that know no relations."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from relearn.engine.counter import SEARCH_JOIN_LIMIT
from relearn.errors import RelearnError
from relearn.learning.settings import checked_settings, setting, settings_of
from relearn.logic.clauses import Clause
from relearn.logic.printing import body_text
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.timed_predicates import DEFAULT_PATHS, MOST_PATHS
from relearn.mln.data.view import DEFAULT_BINS, MAX_VALUES, view_of
from relearn.mln.search.boolean_table import chain_table, literal_table
from relearn.mln.search.chains import Chain
from relearn.mln.search.cut_short import capped, note_cut, reporting_cuts
from relearn.mln.search.disjunctions import ClauseLimits
from relearn.mln.search.ground_atoms import ChainSettings, GroundAtoms
from relearn.mln.search.symbols import Symbols
from relearn.mln.search.variable_literals import by_chains, by_groups
from relearn.models.words import readable
from relearn.runtime import warn
from relearn.task.task import AnyTask, Task


@dataclass(kw_only=True)
class _FlatTableSettings(ChainSettings):
    method: Literal["dmsp", "hgsm"] = setting("dmsp", "Whose way to find the variable literals.")
    columns: Literal["chains", "literals"] = setting("chains", "What a column stands for.")
    chain_length: int = setting(4, "The most literals in a chain, with the target.", minimum=2)
    walks: int = setting(40, "How many examples the variable literals come from.", minimum=1)
    max_columns: int = setting(500, "The most columns.", minimum=1)
    bins: int = setting(DEFAULT_BINS, "The bins of a number.", minimum=2, maximum=MAX_VALUES)
    max_values: int = setting(MAX_VALUES, "How many of a category's values count.", minimum=1)
    max_time_paths: int = setting(
        DEFAULT_PATHS,
        "With a time column, the paths of joins that are summarised.",
        minimum=1,
        maximum=MOST_PATHS,
    )
    counting: Literal["auto", "sql", "arrays"] = setting(
        "auto", "Count in the database (sql), in memory (arrays), or both."
    )
    max_join_rows: int = setting(int(SEARCH_JOIN_LIMIT), "A column's largest join.", minimum=1)
    seed: int = setting(0, "Chooses those examples.", minimum=0)


def propositionalize(task: AnyTask, **settings: Any) -> pa.Table:
    """A row per example: its keys, a column per chain of facts that may start from it, `label`.

    Labels play no part in the choice of columns. Sampled examples also have a `weight`.
    """
    known = settings_of(_FlatTableSettings)
    chosen = _FlatTableSettings(**checked_settings(settings, known, "propositionalize"))
    if not isinstance(task, Task):
        raise RelearnError("One table has one target. Choose it with --target.")
    for message in task.warnings:
        warn(message)
    view = view_of(
        task,
        hide_targets=True,
        bins=chosen.bins,
        counting=chosen.counting,
        max_values=max(chosen.max_values, chosen.bins),
        max_time_paths=chosen.max_time_paths,
    )
    with view, reporting_cuts():
        note_cut("max_time_paths", view.paths_left_out)
        symbols = Symbols(
            GroundingCounts.of_examples(view, join_limit=chosen.max_join_rows, ahead=True)
        )
        head = symbols[task.target.head.predicate]
        examples = symbols.counts.coding.atoms(head.types, view.atoms(task))
        drawn = np.random.default_rng(chosen.seed).permutation(len(task))
        seeds = examples.take(np.array(capped(drawn, chosen.walks, "walks"), dtype=np.int64))
        usable = [s for s in symbols.populated if s != head and s.name not in symbols.identities]
        method = by_chains if chosen.method == "dmsp" else by_groups
        ground = GroundAtoms(symbols, usable, chosen)
        literals = ground.settled(lambda: method(ground, head, seeds, chosen.chain_length))
        of_literals = partial(literal_table, max_chains=chosen.max_chains)
        build = chain_table if chosen.columns == "chains" else of_literals
        limits = ClauseLimits(chosen.chain_length)
        table = build(symbols, literals, examples, limits, chosen.max_columns, chosen.embeddings)
        table = table.informative()
        names = [_column_name(symbols, (table.head, *chain), task) for chain in table.columns]
    if not names:
        warn("No chain of facts tells the examples apart. Check the keys with `relearn describe`.")
    added = [*zip(names, table.values.T, strict=True), ("label", _labels(task))]
    if np.any(task.weights != 1):
        added.append(("weight", task.weights))
    result = task.keys
    for name, values in added:
        while name in result.column_names:
            name += "_"
        result = result.append_column(name, pa.array(values))
    return result


def _column_name(symbols: Symbols, chain: Chain, task: Task) -> str:
    head, *body = map(symbols.literal, chain)
    meaning = [part for literal in body for part in symbols.counts.view.source_literals(literal)]
    return body_text(readable(Clause(head, tuple(meaning)), task).body)


def _labels(task: Task) -> pa.Array:
    unknown = np.isnan(task.labels)
    if task.target.kind == "numeric":
        return pa.array(task.labels, mask=unknown)
    numbers = pa.array(np.nan_to_num(task.labels).astype(np.int64), mask=unknown)
    return pa.array(task.target.classes).take(numbers) if task.target.classes else numbers
