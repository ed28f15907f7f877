"""Monte Carlo tree search with upper confidence bounds, over clauses or over theories.

After Di Mauro, Bellodi and Riguzzi, "Bandit-based Monte-Carlo structure learning of probabilistic
logic programs", Algorithm 2. Rounds are played in waves that advance in step, so that each step
is one batch for the database. A wave of one round is the paper's order of work.
"""

from __future__ import annotations

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

from relearn.runtime import should_stop, without_collection

S = TypeVar("S")


class Problem(ABC, Generic[S]):
    """A space of states, each with a score that the search maximises."""

    @abstractmethod
    def children(self, state: S) -> list[S]:
        """The state's revisions, in the order to try them."""

    @abstractmethod
    def random_child(self, state: S) -> S | None:
        """A step of the default policy."""

    @abstractmethod
    def scores(self, states: Sequence[S]) -> list[float]:
        """-inf marks a state whose descendants are all useless."""

    def leads_to(self, state: S, found: S) -> bool:
        """Whether revising `state` could have given `found`, for All Moves As First."""
        return False


@dataclass(eq=False, slots=True)
class TreeNode(Generic[S]):
    state: S
    parent: TreeNode[S] | None = None
    children: list[TreeNode[S]] | None = None
    score: float | None = None
    visits: int = 0
    total: float = 0.0
    is_spent: bool = False

    def lineage(self) -> Iterator[TreeNode[S]]:
        node: TreeNode[S] | None = self
        while node is not None:
            yield node
            node = node.parent


class Urgency(Protocol):
    """First-play urgency: what a child is worth before it has been played."""

    def prime(self, child: TreeNode, parent_reward: float) -> None: ...

    def of_unvisited(self, visited: Sequence[float]) -> float: ...


class ParentUrgency:
    """A child begins as if played once for its parent's reward."""

    def prime(self, child: TreeNode, parent_reward: float) -> None:
        child.visits, child.total = 1, parent_reward

    def of_unvisited(self, visited: Sequence[float]) -> float:
        return math.inf


class SiblingUrgency:
    """A child that has not been played is worth the mean of its siblings that have."""

    def prime(self, child: TreeNode, parent_reward: float) -> None:
        pass

    def of_unvisited(self, visited: Sequence[float]) -> float:
        return sum(visited) / len(visited) if visited else math.inf


class Reward(NamedTuple):
    """Maps a score to a number from 0. A `relative` one is divided by the largest so far."""

    of: Callable[[float], float]
    relative: bool = False


class Play(NamedTuple):
    """L, C and S of the paper, and how many rounds share a wave."""

    rounds: int = 200
    exploration: float = 0.7
    horizon: int = 8
    wave: int = 20


@dataclass
class _Rollout(Generic[S]):
    node: TreeNode[S]
    steps: int
    state: S
    best: S
    score: float = -math.inf


@dataclass
class UCT(Generic[S]):
    problem: Problem[S]
    urgency: Urgency
    reward: Reward
    play: Play
    rng: random.Random
    _largest: float = field(default=0.0, init=False)

    @without_collection()
    def search(self, root: TreeNode[S]) -> None:
        """Play the rounds. The problem sees every state that is scored, and keeps the best."""
        left = self.play.rounds
        while left and not root.is_spent and not should_stop():
            leaves: list[TreeNode[S]] = []
            while len(leaves) < min(left, self.play.wave) and not root.is_spent:
                leaves.append(self._tree_policy(root))
            left -= len(leaves)
            for rollout in self._default_policy(leaves):
                self._back_up(root, rollout)

    def _tree_policy(self, root: TreeNode[S]) -> TreeNode[S]:
        node = root
        while node.children:
            node = self._best_child(node)
        if node.visits or node is root:
            node = self._expand(node)
        # Counting the visit now steers the rest of the wave elsewhere.
        for passed in node.lineage():
            passed.visits += 1
        return node

    def _best_child(self, node: TreeNode[S]) -> TreeNode[S]:
        assert node.children
        scale = (self._largest if self.reward.relative else 1.0) or 1.0
        bonus = 2 * self.play.exploration * math.sqrt(2 * math.log(max(node.visits, 1)))
        live = [child for child in node.children if not child.is_spent]
        played = [child for child in live if child.visits]
        values = [c.total / c.visits / scale + bonus / math.sqrt(c.visits) for c in played]
        best = max(values, default=-math.inf)
        if len(played) < len(live) and self.urgency.of_unvisited(values) >= best - 1e-12:
            return next(child for child in live if not child.visits)
        return played[values.index(best)]

    def _expand(self, node: TreeNode[S]) -> TreeNode[S]:
        node.children = [TreeNode(state, node) for state in self.problem.children(node.state)]
        if not node.children:
            self._spend(node)
            return node
        known = next(n.score for n in node.lineage() if n.score is not None)
        for child in node.children:
            self.urgency.prime(child, self._reward(known))
        return node.children[0]

    def _default_policy(self, leaves: list[TreeNode[S]]) -> list[_Rollout[S]]:
        """Score each leaf, then revise it at random up to a random horizon."""
        # The node just expanded has been judged by its parent's score until now.
        parents = [leaf.parent for leaf in leaves if leaf.parent and leaf.parent.score is None]
        nodes = list(dict.fromkeys([*parents, *leaves]))
        for node, score in zip(nodes, self.problem.scores([n.state for n in nodes]), strict=True):
            node.score = score
            if score == -math.inf:
                self._spend(node)
        rollouts = []
        for leaf in leaves:
            assert leaf.score is not None
            steps = self.rng.randint(1, self.play.horizon) if self.play.horizon else 0
            rollouts.append(_Rollout(leaf, steps, leaf.state, leaf.state, leaf.score))
        running = [rollout for rollout in rollouts if rollout.score > -math.inf]
        while running and not should_stop():
            moves = [(r, self.problem.random_child(r.state)) for r in running if r.steps]
            made = [(rollout, state) for rollout, state in moves if state is not None]
            running = []
            for (rollout, state), score in zip(
                made, self.problem.scores([state for _, state in made]), strict=True
            ):
                rollout.state, rollout.steps = state, rollout.steps - 1
                if score > rollout.score:
                    rollout.best, rollout.score = state, score
                if score > -math.inf:
                    running.append(rollout)
        return rollouts

    def _back_up(self, root: TreeNode[S], rollout: _Rollout[S]) -> None:
        reward = self._reward(rollout.score)
        self._largest = max(self._largest, reward)
        played = set(rollout.node.lineage())
        for node in played:
            node.total += reward
        # All Moves As First. A node leads to the best state only if its parent does.
        waiting = [root] if rollout.score > -math.inf else []
        while waiting:
            for child in waiting.pop().children or ():
                if child in played:
                    waiting.append(child)
                elif self.problem.leads_to(child.state, rollout.best):
                    child.visits, child.total = child.visits + 1, child.total + reward
                    waiting.append(child)

    def _reward(self, score: float) -> float:
        return self.reward.of(score) if score > -math.inf else 0.0

    def _spend(self, node: TreeNode[S]) -> None:
        """Nothing is left to find under this node, nor perhaps under its ancestors."""
        node.is_spent = True
        for above in list(node.lineage())[1:]:
            if not all(child.is_spent for child in above.children or ()):
                break
            above.is_spent = True
