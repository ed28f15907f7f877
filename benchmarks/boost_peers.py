"""Runs featuretools, in a Python that has it: `python boost_peers.py FOLDER [lightgbm]`.

It prints each fold's labels, scores and seconds as JSON, and imports nothing of relearn.
"""

from __future__ import annotations

import json
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def _trees(library: str) -> Any:
    if library == "lightgbm":
        from lightgbm import LGBMClassifier

        return LGBMClassifier(random_state=0, verbose=-1, n_jobs=1)
    from sklearn.ensemble import HistGradientBoostingClassifier

    return HistGradientBoostingClassifier(random_state=0)


def featuretools(folder: Path, library: str = "scikit-learn") -> Iterator[dict[str, Any]]:
    """`examples.parquet` has `example`, `label` and `fold`; every other file has `example`."""
    import featuretools as ft
    import pandas as pd

    started = time.perf_counter()
    frames = {path.stem: pd.read_parquet(path) for path in sorted(folder.glob("*.parquet"))}
    examples = frames.pop("examples").set_index("example", drop=False)
    labels, folds = examples.pop("label"), examples.pop("fold")
    entities = ft.EntitySet()
    for name, frame in {"examples": examples.reset_index(drop=True), **frames}.items():
        texts = [c for c in frame if c != "example" and frame[c].dtype in (object, bool)]
        frame[texts] = frame[texts].astype(str)
        is_child = name != "examples"
        index = "row" if is_child else "example"
        kinds = dict.fromkeys(texts, "Categorical")
        entities.add_dataframe(frame, name, index, kinds, make_index=is_child)
        if is_child:
            entities.add_relationship("examples", "example", name, "example")
            common = {c: frame[c].value_counts().index[:40].tolist() for c in texts}
            entities.add_interesting_values(dataframe_name=name, values=common)
    matrix, _ = ft.dfs(
        entityset=entities,
        target_dataframe_name="examples",
        agg_primitives=["count", "sum", "mean", "min", "max", "std", "num_unique"],
        where_primitives=["count"],
        trans_primitives=[],
        max_depth=2,
    )
    matrix = pd.get_dummies(matrix).astype(float).loc[labels.index]
    matrix = matrix.loc[:, matrix.nunique() > 1].to_numpy()
    synthesis = time.perf_counter() - started
    for fold in sorted(set(folds) - {""}):
        started, held = time.perf_counter(), (folds == fold).to_numpy()
        trees = _trees(library).fit(matrix[~held], labels[~held])
        yield {
            "labels": labels[held].tolist(),
            "scores": trees.predict_proba(matrix[held])[:, 1].tolist(),
            "seconds": time.perf_counter() - started + synthesis / len(set(folds) - {""}),
            "size": matrix.shape[1],
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(list(featuretools(Path(sys.argv[1]), *sys.argv[2:]))))
