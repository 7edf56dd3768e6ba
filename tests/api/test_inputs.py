"""What the client takes as ids and pairs."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplpd import InputError
from pplpd.api.dataframes import id_rows, pair_rows

HOLDERS = {
    "tuples": lambda xs, ys: list(zip(xs, ys, strict=True)),
    "iterator": lambda xs, ys: zip(xs, ys, strict=True),
    "array": lambda xs, ys: np.array([xs, ys]).T,
    "records": lambda xs, ys: np.rec.fromarrays([xs, ys]),
    "index": lambda xs, ys: pd.MultiIndex.from_arrays([xs, ys]),
    "pandas": lambda xs, ys: pd.DataFrame({0: xs, 1: ys}),
    "categories": lambda xs, ys: pd.DataFrame({"a": xs, "b": ys}, dtype="category"),
    "nullable": lambda xs, ys: pd.DataFrame({"y": ys, "w": 0.5, "X": xs}).convert_dtypes(),
    "polars": lambda xs, ys: pl.DataFrame({"label": xs, "source": xs, "target": ys}),
    "arrow": lambda xs, ys: pa.table({"node1": xs, "node2": ys, "label": xs}),
    "u, v": lambda xs, ys: pd.DataFrame({"label": xs, "u": xs, "v": ys}),
    "twins": lambda xs, ys: pd.DataFrame({"label": xs, "pupil_i": xs, "pupil_j": ys}),
    "batch": lambda xs, ys: pa.record_batch({"a": xs, "b": ys}),
    "scalars": lambda xs, ys: zip(pa.array(xs), pa.array(ys), strict=True),
}
NUMBERS = st.integers(-(2**63), 2**63 - 1)
WORDS = st.sampled_from(["007", "1.0", "nan", "", "é"])


def read(rows, source):
    with (checked := rows(source)).placing_errors():
        return list(checked.values)


@given(st.one_of(*(st.lists(st.tuples(ids, ids), min_size=1) for ids in (NUMBERS, WORDS))))
def test_every_holder_gives_the_same_pairs(pairs):
    xs, ys = map(list, zip(*pairs, strict=True))
    for name, hold in HOLDERS.items():
        assert read(pair_rows, hold(xs, ys)) == [(str(x), str(y)) for x, y in pairs], name


def test_integers_of_two_types_keep_their_digits():
    frame = pd.DataFrame({"a": np.array([2**64 - 1], np.uint64), "b": [-1]})
    assert read(pair_rows, frame) == [("18446744073709551615", "-1")]


def test_candidates_come_in_any_holder_of_one_column():
    column = {"id": [3, 4]}
    tables = [pd.DataFrame(column), pl.DataFrame(column), pa.table(column)]
    for ids in [*tables, *(table["id"] for table in tables), np.arange(3, 5), nx.Graph([(3, 4)])]:
        assert read(id_rows, ids) == ["3", "4"]


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([(1, 2), (3, 4.0)], "row 1: y is a float"),
        (np.array([[1, 2]], np.float32), "row 0: x is a float"),
        ([(1, 2), (None, 4)], "row 1: x is missing"),
        (pd.DataFrame({"a": [1, 2], "b": [3, None]}, ["p", "q"]), r"row 1 \(index q\): y is miss"),
        (pd.DataFrame({"a": [1, None], "b": [3, 4]}, dtype="Int64"), "row 1: x is missing"),
        (pd.DataFrame({"a": ["p", None], "b": ["q", "r"]}), "row 1: x is missing"),
        (pl.DataFrame({"a": [1, 2], "b": [3, None]}), "row 1: y is missing"),
        (pa.table({"a": [1, None], "b": [3, 4]}), "row 1: x is missing"),
        ([(True, 2)], "row 0: x has the type bool"),
        ([(b"a", 2)], "row 0: x has the type bytes"),
        (("ab", "cd"), "row 0: a pair is two ids"),
        ([{"x": 1, "y": 2}], "row 0: a pair is two ids"),
        (np.ones((2, 5), int), "the array has 5 columns"),
        (np.array([[1, 2], [3, np.nan]]), "row 1: y is missing"),
        (pd.DataFrame({"p": [1], "q": [2], "r": [3]}), "name them x and y"),
        ("pairs.csv", "not as str"),
        (None, "not as NoneType"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_pair_is_refused_by_its_row(pairs, message):
    with pytest.raises(InputError, match=message):
        read(pair_rows, pairs)


def test_a_gap_among_candidates_is_named_before_the_floats_that_it_causes():
    with pytest.raises(InputError, match="row 2: the id is missing"):
        read(id_rows, pd.Series([1, 2, None]))


def indexed(*names, by):
    """The first two columns hold the pair, and any others hold values."""
    frame = pd.DataFrame([[7, 8, 100, 200][: len(names)]], columns=names)
    return frame.set_index(list(by))


@pytest.mark.parametrize(
    "frame",
    [
        indexed("x", "y", "clicks", "views", by=["x", "y"]),
        indexed("x", "y", "degree_x", "degree_y", by=["y", "x"]),
        indexed("source", "target", "weight", by=["source"]),
        indexed("node1", "node2", "clicks", by=["node2"]),
        indexed("x", "y", by=["x", "y"]),
        # These have mere labels in their index.
        indexed("a", "b", "pair_id", by=["pair_id"]),
        indexed("user", "item", "batch", by=["batch"]),
        indexed("user", "item", "id", by=["id"]),
        indexed("target", "source", "batch", by=["batch"]),
        indexed("source", "target", "user", by=["user"]),
        pd.DataFrame({"a": [7], "b": [8]}).set_index(["a", "b"], drop=False),
        pd.concat({"spring": pd.DataFrame({"user_1": [7], "user_2": [8]})}),
    ],
)
def test_names_say_whether_the_index_holds_the_pair(frame):
    assert read(pair_rows, frame) == [("7", "8")]


@pytest.mark.parametrize(
    ("rows", "source"),
    [
        (pair_rows, indexed("user", "item", "clicks", "views", by=["user", "item"])),
        (pair_rows, indexed("kunde", "laden", "n_1", "n_2", by=["kunde", "laden"])),
        (pair_rows, indexed("p", "q", "a", "b", by=["p", "q"]).rename_axis([None, None])),
        (pair_rows, indexed("user", "item", "group", by=["user"])),
        (pair_rows, indexed("id", "friend_id", "clicks", by=["id"])),
        (pair_rows, pd.DataFrame({"friend": [8], "clicks": [100]}, ["eve"])),
        (pair_rows, pd.DataFrame({"q": [8], "count": [100]}, [7])),
        (id_rows, indexed("user", "friends", by=["user"])),
        (id_rows, pd.DataFrame({"user": [7, 7]}).groupby("user").size()),
        (id_rows, pd.Series([7, 7]).value_counts()),
    ],
)
def test_values_beside_an_index_of_ids_are_never_taken_for_ids(rows, source):
    with pytest.raises(InputError, match=r"may be in the index.*reset_index"):
        read(rows, source)


def test_a_column_of_ids_may_have_an_index():
    assert read(id_rows, indexed("user", "friend", by=["user"])["friend"]) == ["8"]
    assert read(id_rows, pd.Series([7, 8, 9])[[0, 2]]) == ["7", "9"]
