"""What every reader of a fact format returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from relearn.catalog.predicates import Predicate
from relearn.catalog.schema import Declarations
from relearn.logic.clauses import AnnotatedClause, Signature


@dataclass(frozen=True)
class FactSource:
    """Tables to load, the predicates over them, and certain rules for the engine to materialise.

    Tables hold no repeated rows. `predicates` includes a `domain_name` predicate for each type
    whose constants are known.
    """

    tables: Mapping[str, pa.Table]
    predicates: tuple[Predicate, ...]
    declarations: Declarations
    rules: tuple[AnnotatedClause, ...] = ()
    unavailable: Mapping[Signature, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
