import pytest

from relearn.models.words.grammar import a, predicated


@pytest.mark.parametrize(
    "phrase", ["a unit", "an uncle", "an umbrella", "a euro", "a user", "an unpaid bill", "a hall"]
)
def test_the_article_goes_by_sound(phrase):
    assert a(phrase.partition(" ")[2]) == phrase


@pytest.mark.parametrize(
    ("name", "said", "denied"),
    [
        ("student", "X is a student", "X is not a student"),
        ("actress", "X is an actress", "X is not an actress"),
        ("unhappy", "X is unhappy", "X is not unhappy"),
        ("tall", "X is tall", "X is not tall"),
        ("active", "X is active", "X is not active"),
        ("smokes", "X smokes", "X does not smoke"),
        ("has car", "X has car", "X has no car"),
        ("is owner", "X is an owner", "X is not an owner"),
        ("not worn", "X is not worn", "X is worn"),
        ("in debt", "X is in debt", "X is not in debt"),
    ],
)
def test_a_predicate_is_told_by_its_part_of_speech(name, said, denied):
    assert (predicated("X", name), predicated("X", name, negated=True)) == (said, denied)
