from benchmarks import summary
from benchmarks.harness import Table

EMPTY = "<!-- summary -->\n<!-- end summary -->\n"


def test_the_summary_copies_the_best_peer_even_where_it_wins(tmp_path):
    lists, speed = Table("Recommendations", "How."), Table("Speed beside the peers", "How.")
    for data, name, figure in (
        ("films", "popularity", 0.1),
        ("films", "cosine", 0.4),
        ("films", "relearn", 0.3),
        ("songs", "popularity", 0.2),
        ("songs", "relearn", 0.5),
    ):
        lists.add({"data": data, "recommender": name, "precision at 10": figure})
    for peer, time in (("slow", "over 40 s"), ("quick", "9.5"), ("absent", "not installed")):
        speed.add({"job": "fold", "peer": peer, "peer, CPU s": time, "relearn, CPU s": "2"})
    page, readme = tmp_path / "page.md", tmp_path / "README.md"
    page.write_text(f"{EMPTY}\n{lists.markdown()}\n{speed.markdown()}", encoding="utf-8")
    readme.write_text(EMPTY)

    summary.update(page, readme)

    films = "| recommend: films | precision at 10 ↑ | 0.3 | 0.4 | cosine |"
    songs = "| recommend: songs | precision at 10 ↑ | 0.5 | 0.2 | popularity |"
    fold = "| learn: fold | CPU s ↓ | 2 | 9.5 | quick |"
    assert page.read_text(encoding="utf-8").splitlines()[3:6] == [films, songs, fold]
    assert readme.read_text(encoding="utf-8").splitlines()[3:-1] == [films, fold]
