"""Runs a peer of `boost`, in a Python that has it: `python boost_peers.py PEER FOLDER`.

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


def boostsrl(folder: Path, target: str, *folds: str) -> Iterator[dict[str, Any]]:
    from srlearn import Background, Database
    from srlearn.rdn import BoostedRDNClassifier

    def database(fold: str, part: str) -> Any:
        files = (str(folder / fold / part / f"{part}_{k}.txt") for k in ("pos", "neg", "facts"))
        return Database.from_files(*files, lazy_load=False)

    background = Background(modes=(folder / "background.txt").read_text().split())
    for fold in folds:
        started = time.perf_counter()
        model = BoostedRDNClassifier(background=background, target=target, solver="BoostSRL")
        # srlearn's predict_proba cannot parse BoostSRL's results under a current numpy.
        model.fit(database(fold, "train"))._run_inference(database(fold, "test"))
        results = model.file_system.files.TEST_DIR / f"results_{target}.db"
        lines = [line for line in results.read_text().splitlines() if line.strip()]
        said = [(not line.startswith("!"), float(line.split()[-1])) for line in lines]
        yield {
            "labels": [is_true for is_true, _ in said],
            "scores": [chance if is_true else 1 - chance for is_true, chance in said],
            "seconds": time.perf_counter() - started,
            "size": None,
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peer = {"featuretools": featuretools, "boostsrl": boostsrl}[sys.argv[1]]
    print(json.dumps(list(peer(Path(sys.argv[2]), *sys.argv[3:]))))
