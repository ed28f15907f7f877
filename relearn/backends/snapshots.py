"""Runs a whole piece of work on one snapshot of its database."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def in_one_snapshot(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorates a function that takes an open database, a task or a catalog, or a method of one."""

    @functools.wraps(function)
    def on_snapshot(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        found = filter(None, map(_snapshot_of, (*arguments, *named.values())))
        with next(found, nullcontext()):
            return function(*arguments, **named)

    return on_snapshot


def _snapshot_of(data: Any) -> AbstractContextManager[None] | None:
    if hasattr(type(data), "_snapshot"):
        return data._snapshot()  # type: ignore[no-any-return]
    backend = getattr(getattr(data, "catalog", data), "backend", None)
    return None if backend is None else backend.snapshot()
