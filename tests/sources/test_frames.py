import pyarrow as pa
import pytest

from tests.sources.files import tables_of

PLANS = ["free", None, "paid", "free"]


@pytest.mark.parametrize("values", [pa.string_view(), pa.large_string(), pa.string()])
@pytest.mark.parametrize("codes", [pa.uint32(), pa.uint8()])
def test_categories_are_read_as_their_labels(values, codes):
    """Polars hands over a Categorical and an Enum as dictionaries of views."""
    chunks = [
        pa.DictionaryArray.from_arrays(pa.array(places, codes), pa.array(labels, values))
        for places, labels in (([0, None], ["free"]), ([0, 1], ["paid", "free"]))
    ]
    frame = pa.table({"plan": pa.chunked_array(chunks)})
    assert tables_of({"t": frame})[0] == {"t": {"plan": PLANS}}
