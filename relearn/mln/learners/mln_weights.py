"""The weights of a given Markov logic network: Alchemy's `learnwts`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from relearn.errors import RelearnError
from relearn.learning.base import PaperLearner
from relearn.learning.settings import setting
from relearn.logic.markov import Network, uncertain_name
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.programs import program_network
from relearn.mln.data.source_rows import Counting
from relearn.mln.data.view import view_of
from relearn.mln.infer.solving import Options
from relearn.mln.model import MLNModel
from relearn.mln.weights import discriminative, pseudo_likelihood
from relearn.models.base import Model
from relearn.runtime import warn
from relearn.task.task import AnyTask


class MLNWeights(PaperLearner):
    """Learns a weight for each clause of a Markov logic program."""

    name = "mln-weights"
    generative = True
    paper_settings: ClassVar[Mapping[str, Any]] = {"logistic": False}

    method: Literal["wpll", "pll", "perceptron", "newton", "pscg", "max-margin"] = setting(
        "wpll", "wpll and pll model every predicate; the others, the target given the rest."
    )
    l1: float = setting(0.0, "The penalty on the size of each weight.", minimum=0)
    l2: float | None = setting(
        None, "1 / the Gaussian prior's variance: 0.0001 for wpll and pll, else 0.25.", minimum=0
    )
    iterations: int | None = setting(None, "The most steps of a discriminative method.", minimum=1)
    logistic: bool = setting(True, "Use logistic regression if no clause has two target atoms.")
    unit_clauses: bool = setting(True, "Add a unit clause for each modelled predicate without one.")
    protocol: Literal["conditional", "joint"] | None = setting(
        None, "Score each atom given all the others, or (with a target, the default) all at once."
    )
    inference: Literal["auto", "exact", "mcsat", "lazy-mcsat", "gibbs", "bp"] = setting(
        "auto", "How the joint protocol infers."
    )
    samples: int | None = setting(None, "Its samples. By default, until they agree.", minimum=1)
    counting: Counting = setting(
        "auto", "Count in the database (sql), in memory (arrays), or each relation by its size."
    )

    def _fit(self, task: AnyTask) -> Model:
        if self.program is None:
            raise RelearnError(
                "mln-weights needs clauses to weigh. Give a .mln file with --program."
            )
        network = program_network(self.program, task)
        _warn_of_uncertain_atoms(network, task)
        with view_of(task, network, counting=self.counting) as view:
            counts = GroundingCounts.of_examples(view)
            if self.method in ("wpll", "pll"):
                network = self._generative(counts, network, task)
            else:
                network = self._discriminative(counts, network, task)
            return MLNModel.of(
                task,
                network,
                protocol=self.protocol,
                inference=Options(self.inference, self.seed, samples=self.samples),
                counts=counts,
            )

    _fit_joint = _fit

    def _generative(self, counts: GroundingCounts, network: Network, task: AnyTask) -> Network:
        if self.unit_clauses:
            modelled = [
                p for p, relation in counts.view.relations.items() if not relation.is_foreign_key
            ]
            network = network.with_unit_clauses(modelled)
        method: pseudo_likelihood.Measure = "wpll" if self.method == "wpll" else "pll"
        l2 = pseudo_likelihood.DEFAULT_L2 if self.l2 is None else self.l2
        return pseudo_likelihood.fit_generative(
            counts.view, network, method=method, l1=self.l1, l2=l2, task=task, counts=counts
        ).network

    def _discriminative(self, counts: GroundingCounts, network: Network, task: AnyTask) -> Network:
        if self.unit_clauses:
            network = network.with_unit_clauses(part.target.head.signature for part in task.parts)
        return discriminative.fit_discriminative(
            counts.view,
            network,
            task,
            method=self.method,
            l1=self.l1,
            l2=discriminative.DEFAULT_L2 if self.l2 is None else self.l2,
            seed=self.seed,
            iterations=self.iterations,
            logistic=self.logistic,
            counts=counts,
        )


def _warn_of_uncertain_atoms(network: Network, task: AnyTask) -> None:
    for name, arity in network.declared:
        if (uncertain_name(name), arity + 1) in task.catalog.vocabulary:
            warn(f"Unknown and soft atoms of {name} count as false in learning and scoring.")
