"""No form of question lets a model see the future, or keeps it from an honest cause."""

import pytest

from tests.task.warehouses import FORMS, verdict, warehouse

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("form", FORMS)
def test_chance_stays_chance(form):
    is_above_chance, _, result = verdict(warehouse(FORMS.index(form), False, form=form))
    assert not is_above_chance, str(result.model)


@pytest.mark.parametrize("form", [form for form in FORMS if form != "whole source"])
def test_an_honest_cause_is_kept(form):
    _, has_cause, result = verdict(warehouse(FORMS.index(form), True, form=form))
    assert has_cause, str(result.model)
