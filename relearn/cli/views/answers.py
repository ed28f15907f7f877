"""Predictions, explanations and the results of inference."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

from relearn.cli.terminal import printable
from relearn.cli.views.parts import View, heading, lines, number, table, text
from relearn.models.intervals import BOUNDS

if TYPE_CHECKING:
    import pyarrow as pa

    from relearn.models.base import Model
    from relearn.models.explanation import Explanation
    from relearn.models.inference_result import Inference

_ROWS_SHOWN = 20
"""About a screenful. Past it, the user is told how to get the rest."""


def predictions_as_dict(scored: pa.Table, model: Model) -> dict[str, Any]:
    targets = {target.head.predicate: target for target in model.frame.targets}
    is_joint = len(model.frame.targets) > 1
    target = model.frame.target
    # By position, since a key column may itself be called `probability`.
    width = 0 if is_joint else len(target.scored_columns)
    names = scored.column_names[width:]
    found = []
    for values in zip(*(column.to_pylist() for column in scored.columns), strict=True):
        row = dict(zip(names, values[width:], strict=True))
        key = (
            [row[c] for c in targets[row["predicate"]].key_columns] if is_joint else values[:width]
        )
        entry = {"key": key, "probability": row.get("probability")}
        entry |= {name: row[name] for name in ("predicate", "prediction", *BOUNDS) if name in row}
        if target.classes:
            shares = values[width + 2 :][: len(target.classes)]
            entry["probabilities"] = dict(zip(target.classes, shares, strict=True))
        if reasons := {name: row[name] for name in names if re.fullmatch(r"reason_\d+", name)}:
            entry |= reasons | {"reasons": [words for words in reasons.values() if words]}
        found.append(entry)
    return {"predictions": found}


def predictions(scored: pa.Table) -> View:
    columns = (column.to_pylist() for column in scored.slice(0, _ROWS_SHOWN).columns)
    rows = (
        [number(cell) if isinstance(cell, float) else cell for cell in row]
        for row in zip(*columns, strict=True)
    )
    yield table(scored.column_names, rows, right=range(scored.num_columns))
    if len(scored) > _ROWS_SHOWN:
        more = f"The first {_ROWS_SHOWN} of {len(scored):,}. Get all with --output or --into."
        yield text(more, "dim")


def explanation(found: Explanation) -> View:
    prediction = found.prediction
    outcome = [number(prediction) if isinstance(prediction, float) else prediction]
    outcome += [] if found.probability is None else [f"probability {number(found.probability)}"]
    verdict = ", ".join(str(part) for part in outcome if part is not None)
    yield heading(f"{', '.join(map(printable, found.key))}: {verdict}")
    rows = [
        [
            text(number(reason.contribution, signed=True), "bold"),
            lines(
                text(
                    reason.description
                    + (f" ({reason.count:,.0f} times)" if reason.count > 1 else "")
                ),
                *(text(f"  {row}", "dim") for row in reason.evidence),
            ),
        ]
        for reason in found.by_factor
    ]
    if isinstance(intercept := found.details.get("intercept"), float):
        rows.append([text(number(intercept, signed=True), "bold"), text("for every example")])
    if rows:
        yield table(["adds", ""], rows, right=[0])
    if not found.rules:
        yield text("No rule fired.")


def inference(result: Inference) -> View:
    if result.true is not None:
        atoms = map(text, result.true or ["(every atom is false)"])
        yield lines(heading("The most probable state", result.method), *atoms)
        return
    if not result:
        yield text("No ground atom answers the query.")
        return
    yield table(["", ""], ([atom, f"{p:.6g}"] for atom, p in result.items()))
    if result.error_bound is not None:
        yield text(
            f"By {result.method}: within {result.error_bound:.2g}, at 95% confidence.", "dim"
        )
