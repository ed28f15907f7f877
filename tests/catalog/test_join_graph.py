import relearn
from relearn.catalog.join_graph import JoinGraph, parent_routes


def test_walks_follow_keys_both_ways_and_visit_no_type_twice(fixtures):
    with relearn.connect(fixtures / "gym") as db:
        graph = JoinGraph(db.catalog.vocabulary)
    walks = {tuple(hop.end for hop in walk): walk for walk in graph.walks("visit", 3)}
    assert list(walks) == [(), ("member",), ("member", "complaint")]
    assert [hop.is_to_many for hop in walks["member", "complaint"]] == [False, True]
    assert len(list(graph.walks("visit", 1))) == 2


def test_connections_cross_one_table_or_two(fixtures):
    with relearn.connect(fixtures / "gym") as db:
        graph = JoinGraph(db.catalog.vocabulary)
        layout = db.catalog.layout
    ((first, second),) = graph.connections("visit", "complaint")
    assert (first.table.name, second.table.name) == ("visit", "complaint")
    assert [t.name for t in parent_routes(layout, layout.table("visit"))] == ["visit", "member"]
