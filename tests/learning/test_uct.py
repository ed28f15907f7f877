import math
import random

import pytest

from relearn.learning.beam import Scored, beam_search
from relearn.learning.uct import UCT, ParentUrgency, Play, Problem, Reward, SiblingUrgency, TreeNode

WANTED = {1, 4, 6}


def worth(state):
    return -math.inf if 0 in state else len(state & WANTED) - len(state - WANTED) / 2


class Subsets(Problem):
    def __init__(self, size=8):
        self.size, self.chance, self.seen = size, random.Random(0), []

    def children(self, state):
        return [state | {item} for item in range(self.size) if item not in state]

    def random_child(self, state):
        return self.chance.choice(self.children(state) or [None])

    def scores(self, states):
        self.seen += states
        return [worth(state) for state in states]

    def leads_to(self, state, found):
        return state <= found


def played(problem, urgency, play):
    root = TreeNode(frozenset(), score=0.0)
    reward = Reward(lambda score: max(score, 0), relative=True)
    UCT(problem, urgency, reward, play, random.Random(0)).search(root)
    return root


@pytest.mark.parametrize("wave", [1, 10])
@pytest.mark.parametrize("urgency", [ParentUrgency(), SiblingUrgency()])
def test_it_finds_the_best_state_and_prefers_the_good_arms(urgency, wave):
    problem = Subsets()
    root = played(problem, urgency, Play(400, 0.7, 3, wave))
    assert max(problem.seen, key=worth) == WANTED
    assert max(root.children, key=lambda child: child.visits).state <= WANTED


def test_a_small_tree_is_exhausted_before_the_rounds_are():
    problem = Subsets(3)
    assert played(problem, ParentUrgency(), Play(10_000, 0.7, 0, 1)).is_spent
    assert {frozenset({1}), frozenset({2}), frozenset({1, 2})} <= set(problem.seen)
    assert len(problem.seen) < 100


def test_all_moves_as_first_credits_the_arms_that_lead_to_the_result():
    problem = Subsets()
    problem.children = lambda state: [state | {item} for item in (1, 4, 5) if item not in state]
    problem.random_child = lambda state: state | {4}
    root = played(problem, ParentUrgency(), Play(1, 0.7, 1, 1))
    assert [(child.visits, child.total) for child in root.children] == [(2, 2), (2, 2), (1, 0)]


def test_an_unvisited_child_is_worth_the_mean_of_its_visited_siblings():
    assert SiblingUrgency().of_unvisited([0.2, 0.6]) == pytest.approx(0.4)


def test_a_beam_keeps_the_best_and_stops_when_they_no_longer_improve():
    def search(**options):
        return list(
            beam_search(
                [frozenset()],
                lambda beam: [child for state in beam for child in Subsets().children(state)],
                lambda states: [Scored(worth(state), state) for state in states],
                lambda state: state,
                width=1,
                **options,
            )
        )

    found = search(iterations=8, patience=1)
    assert max(found, key=lambda scored: scored.score).item == WANTED
    assert max(len(scored.item) for scored in found) == 4
    assert max(len(scored.item) for scored in search(iterations=6)) == 6
