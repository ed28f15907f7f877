"""Examples 31 to 39 of Dinh's thesis."""

import pytest

from relearn.mln.search.candidates import EvaluatedClause
from relearn.mln.search.disjunctions import ClauseLimits, canonical, is_safe, is_sub_clause
from relearn.mln.search.path_search import extensions, range_restricted_paths, without_near_repeats
from relearn.mln.search.predicate_graph import (
    Edge,
    PredicateGraph,
    PredicateNode,
    PredicatePath,
    dot,
    instantiations,
    links,
    node_weight,
)
from tests.mln.search.examples import academia, literals

ADVISED, NOT_ADVISED = PredicateNode("advisedBy", 2), PredicateNode("advisedBy", 2, True)
PROFESSOR = PredicateNode("professor", 1)


@pytest.fixture(scope="module")
def symbols():
    return academia("advisedBy(Bart,Ada) advisedBy(Bob,Ada) professor(Ada)")


def test_example_31_links_between_templates(symbols):
    assert links(symbols["professor"], symbols["advisedBy"]) == [((0, 0),), ((0, 1),)]
    assert canonical(Edge(PROFESSOR, ADVISED, ((0, 1),)).formula) == canonical(
        literals("professor(A) advisedBy(B,A)")
    )
    # The thesis also lists <0 0 | 1 1>, and then says that it is not considered.
    assert links(symbols["advisedBy"], symbols["advisedBy"]) == [
        *(((u, v),) for u in (0, 1) for v in (0, 1)),
        ((0, 0), (1, 0)),
        ((0, 1), (1, 0)),
        ((0, 1), (1, 1)),
    ]
    assert links(symbols["professor"], symbols["professor"]) == []


def test_example_33_edge_and_node_weights(symbols):
    edge = Edge(PROFESSOR, ADVISED, ((0, 1),))
    assert edge.reversed().link == ((1, 0),)
    assert instantiations(symbols, edge, "conjunction") == 2
    assert instantiations(symbols, edge, "disjunction") == 3
    assert node_weight([23, 24, 0, 0, 0, 0, 0], 1.0) == pytest.approx(6.714, abs=1e-3)


def test_a_node_weighs_the_mean_of_its_edges_and_light_edges_go(symbols):
    graph = PredicateGraph(symbols, lambda edge: instantiations(symbols, edge, "conjunction"))
    counts = [graph.num_label(edge) for edge in graph.possible_edges(PROFESSOR)]
    assert sorted(counts) == [0, 0, 1, 1, 2, 3]
    assert graph.weight(PROFESSOR, 0.5) == pytest.approx(0.5 * 7 / 6)
    graph.keeps = lambda edge, count: count >= 2
    assert len(graph.edges(PROFESSOR)) == 2
    assert '"advisedBy" -- "professor" [label="<1 0> 2"];' in graph.description()["dot"]


def test_dot_quotes_names():
    assert '"say \\"hi\\\\" [label=' in dot([{"name": 'say "hi\\', "weight": None}], [])


def test_example_34_a_path_of_four_edges():
    nodes = (
        ADVISED,
        NOT_ADVISED,
        PROFESSOR,
        PredicateNode("publication", 2),
        PredicateNode("student", 1),
    )
    edges = ((0, 1, ((0, 0), (1, 0))), (2, 1, ((0, 0),)), (3, 4, ((1, 0),)), (4, 1, ((0, 0),)))
    assert PredicatePath(nodes, edges).variabilized() == literals(
        "advisedBy(A,A) !advisedBy(A,B) professor(A) publication(C,A) student(A)"
    )


def test_example_36_sub_clauses_and_clauses_of_the_same_predicates():
    short = literals("advisedBy(A,B) !inPhase(A,C)")
    long = literals("!hasPosition(A,B) advisedBy(C,A) !inPhase(C,D)")
    assert is_sub_clause(short, long) and not is_sub_clause(long, short)
    assert not is_sub_clause(short, literals("advisedBy(A,A) !inPhase(A,C) student(A)"))
    one, other = literals("student(A) advisedBy(A,B)"), literals("student(A) advisedBy(B,A)")
    candidates = [
        EvaluatedClause(c, 1, gain) for gain, c in enumerate([short, one, other, long], 1)
    ]
    assert [candidate.clause for candidate in without_near_repeats(candidates)] == [long, other]


def test_example_39_horn_paths_start_range_restricted(symbols):
    graph = PredicateGraph(symbols, lambda edge: 1)
    limits = ClauseLimits(horn=True, query="advisedBy", recursive=False)
    (start,) = range_restricted_paths(graph, ADVISED, limits)
    assert start.variabilized() == literals("advisedBy(A,B) !professor(A) !professor(B)")


def test_an_extension_needs_an_edge_for_each_shared_variable():
    symbols = academia("advisedBy(Bart,Ada) publication(T,Bart)")
    graph = PredicateGraph(symbols, lambda edge: 1)
    path = Edge(ADVISED, PredicateNode("publication", 2, True), ((0, 1),)).path
    cycle = canonical(literals("advisedBy(A,B) !publication(C,A) !publication(C,B)"))

    def reached():
        return {
            canonical(longer.variabilized()) for longer in extensions(graph, path, ClauseLimits())
        }

    assert cycle in reached()
    graph.keeps = lambda edge, _: edge.first.name != edge.second.name
    assert reached() and cycle not in reached()


def test_a_clause_that_would_count_a_domain_is_unsafe():
    assert is_safe(literals("advisedBy(A,B) !student(A)"), {"advisedBy"})
    assert not is_safe(literals("advisedBy(A,B) publication(C,A)"), {"advisedBy"})


def test_a_clause_must_be_safe_for_every_predicate_that_is_modelled():
    """Given genre(A,B), the clause counts the genres that are not B."""
    assert not is_safe(literals("!genre(A,B) sameGenre(B,C)"))
    assert is_safe(literals("!genre(A,B) sameGenre(B,C)"), {"sameGenre"})
    assert is_safe(literals("!genre(A,B) !genre(A,C) sameGenre(B,C)"))
    assert not is_safe(literals("advisedBy(A,B) !advisedBy(A,C)"), {"advisedBy"})
