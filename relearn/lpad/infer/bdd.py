"""Compiling a lineage to binary decision diagrams with `dd`, within a budget.

Nothing can interrupt CUDD, so large work runs in a copy of the process, under a limit on its time.
"""

from __future__ import annotations

import signal
import time
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

from relearn.forking import CAN_FORK, Forked
from relearn.lpad.infer.diagrams import FALSE, TRUE, DiagramBuilder
from relearn.lpad.infer.graphs import reachable, strong_components
from relearn.lpad.infer.lineage import ChosenHead, Lineage, inputs_of, truth_values
from relearn.runtime import seconds_left

MAX_VARIABLES = 40_000
"""CUDD recurses once per variable, on a stack that it cannot grow."""
_BYTES_PER_NODE, _BYTES_PER_VARIABLE, _BYTES_AT_START = 48, 2300, 800_000
"""What CUDD takes, roughly. It limits memory and not nodes, so these turn one into the other."""
_SLOTS_PER_NODE, _BYTES_PER_SLOT = 8, 32
"""An operation on diagrams that outnumber the cache takes exponential time."""
_FEWEST_SLOTS = 1 << 18
"""The cache never has fewer, however small the budget of nodes."""
_SMALL_GATES, _SMALL_NODES = 1000, 4000
"""Work this small is over at once, so it needs no process of its own."""


class OverBudget(Exception):
    """The diagrams would take too many nodes or too long."""


class DiagramBudget(NamedTuple):
    nodes: int = 1_000_000
    seconds: float = 30.0
    """Processor time for one lineage: a fixpoint can churn for long in little memory."""


@cache
def _library() -> Any:
    try:
        from dd import cudd
    except ImportError:
        from dd import autoref

        return autoref
    return cudd


def _is_cudd() -> bool:
    return bool(_library().__name__ == "dd.cudd")


class Compiled(NamedTuple):
    """The diagrams of a lineage's roots."""

    roots: list[Any]
    variables: list[tuple[int, int]]
    """For each level, the choice and which of its Boolean variables."""
    true: Any
    max_nodes: int

    def copy(
        self, roots: Sequence[Any], builder: DiagramBuilder, label: Callable[[int, int], Any]
    ) -> list[int]:
        """Add diagrams to the builder, without complement edges; return their nodes."""
        labels = [builder.label(label(*variable)) for variable in self.variables]
        copied = {int(self.true): TRUE, int(~self.true): FALSE}
        pending: list[tuple[Any, ...]] = [(root,) for root in roots]
        while pending:
            node, *children = pending.pop()
            if children:
                low, high = copied[int(children[0])], copied[int(children[1])]
                copied[int(node)] = builder.node(labels[node.level], low, high)
                if len(copied) > self.max_nodes:
                    raise OverBudget
            elif int(node) not in copied:
                low, high = (~node.low, ~node.high) if node.negated else (node.low, node.high)
                pending += [(node, low, high), (low,), (high,)]
        return [copied[int(root)] for root in roots]


class Compiler:
    """Reuses one manager and its variables for lineage after lineage."""

    def __init__(self, budget: DiagramBudget) -> None:
        self.budget = budget
        self._manager: Any = None
        self._slots = 0
        self._variables: list[Any] = []

    def compile(
        self, lineage: Lineage, then: Callable[[Compiled], Any], on_top: Container[int] = ()
    ) -> Any:
        """Compile, and give the result of `then`, which turns the diagrams into plain data.

        One variable order can cost exponentially more than another, so each gets a short trial
        before any gets the whole budget. In all of them, the choices `on_top` lie above the rest.
        """
        if sum(choice.width for choice in lineage.choices) > MAX_VARIABLES:
            raise OverBudget
        _library()  # Imported once here, not by every copy of the process.
        nodes, seconds = self.budget
        made = (
            sorted(o, key=lambda choice: choice not in on_top) for o in variable_orders(lineage)
        )
        order = next(made)
        if len(lineage.gates) <= _SMALL_GATES:
            with suppress(OverBudget):
                return self._attempt(lineage, order, min(nodes, _SMALL_NODES), seconds, then)
        orders = [order, *made]
        trial = min(nodes // 8 + 10 * len(lineage.gates), nodes)
        for limit, share in ((trial, 1 / 4), (nodes, 3 / 4)):
            for order in orders:
                allowed = min(seconds * share / len(orders), seconds_left())
                if allowed > 0:
                    with suppress(OverBudget, TimeoutError):
                        attempt = partial(self._attempt, lineage, order, limit, allowed, then)
                        return within(allowed, attempt)
        raise OverBudget

    def _attempt(
        self,
        lineage: Lineage,
        order: list[int],
        nodes: int,
        seconds: float,
        then: Callable[[Compiled], Any],
    ) -> Any:
        try:
            return then(self._diagrams(lineage, order, nodes, time.process_time() + seconds))
        except (OverBudget, RecursionError):
            pass
        except (ValueError, RuntimeError) as error:  # How dd says that CUDD is full.
            if "NULL" not in str(error):
                raise
        self._variables, self._manager = [], None
        raise OverBudget

    def _diagrams(
        self, lineage: Lineage, order: list[int], nodes: int, deadline: float
    ) -> Compiled:
        size = sum(choice.width for choice in lineage.choices)
        slots = max(1 << (nodes * _SLOTS_PER_NODE - 1).bit_length(), _FEWEST_SLOTS)
        if self._manager is None or size > len(self._variables) or slots != self._slots:
            self._open(max(1 << size.bit_length(), 64) if size < 1024 else size, slots)
        manager, is_cudd = self._manager, _is_cudd()
        if is_cudd:
            overhead = _BYTES_AT_START + _BYTES_PER_VARIABLE * len(self._variables)
            memory = overhead + _BYTES_PER_SLOT * slots + _BYTES_PER_NODE * nodes
            manager.configure(max_memory=memory, max_cache_hard=slots)

        def check() -> None:
            is_full = not is_cudd and len(manager) > nodes + len(self._variables)
            if is_full or time.process_time() > deadline:
                raise OverBudget

        levels: list[tuple[int, int]] = []
        variables: list[Sequence[Any]] = [()] * len(lineage.choices)
        for choice in order:
            width = lineage.choices[choice].width
            variables[choice] = self._variables[len(levels) : len(levels) + width]
            levels += [(choice, bit) for bit in range(width)]
        roots = truth_values(lineage, variables, manager.true, check)
        return Compiled(roots, levels, manager.true, nodes)

    def _open(self, size: int, slots: int) -> None:
        library, names = _library(), [f"x{level}" for level in range(size)]
        if _is_cudd():
            manager = library.BDD(memory_estimate=1 << 27, initial_cache_size=slots)
            manager.add_var(names[-1], size - 1)  # The last first, so that tables grow once.
        else:
            manager = library.BDD()
        manager.configure(reordering=False)
        for level, name in enumerate(names):
            manager.add_var(name, level)
        self._variables = [manager.var(name) for name in names]
        self._manager, self._slots = manager, slots


def variable_orders(lineage: Lineage) -> Iterator[list[int]]:
    """Orders of the choices, from the top of the diagram down.

    In each, a choice lies above those that its clause's body depends on, so that a clause adds a
    few nodes on top of its body's diagram, and choices of one body lie together.
    """
    gates = lineage.gates
    heights = [0] * len(gates)
    for number, gate in enumerate(gates):
        heights[number] = 1 + max([heights[used] for used in inputs_of(gate)], default=-1)
    roots = sorted(
        {wire if wire >= 0 else ~wire for wire in lineage.roots}, key=lambda n: (heights[n], n)
    )

    def parts(node: Any) -> list[Any]:
        """A gate's bodies, or a body's gates."""
        if isinstance(node, tuple):
            return inputs_of([node])
        return [] if isinstance(gates[node], ChosenHead) else list(gates[node])

    def height(node: Any) -> int:
        return (
            max(map(height, parts(node)), default=0) if isinstance(node, tuple) else heights[node]
        )

    def choices_of(nodes: Iterator[Any]) -> list[int]:
        used = (n for node in nodes for n in (parts(node) if isinstance(node, tuple) else [node]))
        return list(dict.fromkeys(g.choice for n in used if isinstance(g := gates[n], ChosenHead)))

    def depth_first(deepest_first: bool) -> list[int]:
        def inner(node: Any) -> list[Any]:
            below = [p for p in parts(node) if isinstance(p, tuple) or heights[p]]
            return sorted(below, key=height, reverse=deepest_first)

        layers = strong_components(roots, inner)
        return choices_of(node for layer in layers for node in reversed(layer))[::-1]

    def breadth_first() -> list[int]:
        return choices_of(iter(reachable(reversed(roots), parts)))

    tried: list[list[int]] = []
    orders = [lambda: depth_first(True), lambda: depth_first(False)]
    for make in [breadth_first, *orders] if lineage.cycles else [*orders, breadth_first]:
        order = make()
        if order not in tried:
            tried.append(order)
            yield order


def within(seconds: float, work: Callable[[], Any]) -> Any:
    """The result of `work`, done in a copy of this process that dies when its time is up.

    Raises `TimeoutError` then, and otherwise whatever `work` raises. The copy must not touch the
    database. Where processes cannot fork, the work runs here and must watch its own time.
    """
    if not CAN_FORK:
        return work()

    def timed() -> Any:
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_PROF, max(seconds, 1e-3))
        try:
            return work()
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)

    with Forked(timed) as copy:
        try:
            return copy.result()
        except ChildProcessError:
            raise TimeoutError from None
