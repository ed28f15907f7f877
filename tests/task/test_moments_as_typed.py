import datetime

import pytest

from relearn.errors import RelearnError
from relearn.task.question.spans import parse_moment


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        *((text, "2023-09-04") for text in ("2023/09/04", "2023.9.4", "2023-9-4", "20230904")),
        *((text, "2023-09-04") for text in ("4 Sep 2023", "September 4th, 2023", "04-SEP-23")),
        *((text, "2023-09-04") for text in ("Mon, 4 Sept 2023", "04SEP2023")),
        *((text, "2023-09-24") for text in ("24/09/2023", "9/24/2023", "24.09.2023")),
        *((text, "2023-09-01") for text in ("Sep 2023", "2023/09", "2023-09")),
        ("9/9/2023", "2023-09-09"),
        ("2023/09/04 1:30 PM", "2023-09-04 13:30"),
        ("2023-9-4 8:05", "2023-09-04 08:05"),
        ("4 Sep 2023 10:00 +0200", "2023-09-04 08:00"),
        ("4 Sep 2023 10:00 EST", "2023-09-04 15:00"),
        ("2023-09-04 10:00 Asia/Tokyo", "2023-09-04 01:00"),
    ],
)
def test_a_date_with_one_meaning_is_taken(text, meant):
    assert parse_moment(text, "--as-of", is_calendar=True) == datetime.datetime.fromisoformat(meant)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("04/09/2023", "Write 2023-04-09 or 2023-09-04"),
        *((text, "takes a date") for text in ("2023/02/30", "soon", "230904", "45000", "", "1.5")),
    ],
)
def test_any_other_is_refused(text, message):
    with pytest.raises(RelearnError, match=message):
        parse_moment(text, "--as-of", is_calendar=True)
