"""Shares a cross-validation's folds among copies of this process."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

from relearn.catalog.schema import Catalog
from relearn.forking import Forked
from relearn.runtime import running, stopping_on_interrupt, warn, was_interrupted

T = TypeVar("T")


def can_share(catalog: Catalog) -> bool:
    return sys.platform == "linux" and catalog.backend.can_fork and catalog.is_small


def shared_out(
    run_share: Callable[[Sequence[int]], dict[int, T]],
    numbers: Sequence[int],
    workers: int,
    catalog: Catalog,
) -> dict[int, T]:
    """`run_share` on one share of the numbers here, and on each other share in a copy.

    The copies inherit the cached counts. The share of a copy that fails is run again here, where
    any error can be raised properly.
    """
    own, *others = (numbers[start::workers] for start in range(min(workers, len(numbers))))
    with catalog.backend.without_threads(), ExitStack() as stack, running() as run:
        stack.enter_context(stopping_on_interrupt())
        copies: list[Forked] = []

        def pass_on_interrupt() -> None:
            for copy in copies:
                copy.interrupt()

        run.cancel = pass_on_interrupt
        for share in others:
            copies.append(stack.enter_context(Forked(partial(_in_copy, run_share, share, copies))))
        results = run_share(own)
        for copy, share in zip(copies, others, strict=True):
            try:
                found, said = copy.result()
            except Exception:
                found, said = {} if was_interrupted() else run_share(share), []
            results |= found
            for message in said:
                warn(message)
    return results


def _in_copy(
    run_share: Callable[[Sequence[int]], Any], share: Sequence[int], siblings: list[Forked]
) -> Any:
    siblings.clear()
    os.setpgid(0, 0)  # Ctrl-C must arrive once, from the parent, and not from the terminal too.
    with running(on_progress=_ignore, on_warning=_ignore) as run:
        return run_share(share), run.warnings


def _ignore(_: object) -> None:
    """Only the parent may write to the terminal."""
