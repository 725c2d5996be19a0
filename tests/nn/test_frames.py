"""Labelled data are matched by label, and each value is converted in one way or refused by name."""

import numpy as np
import pandas as pd
import pytest
import torch
from networks_support import assert_same_predictions, draws_of
from torch import nn

import torchtemper as tt

N = 12
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(N, 2)), columns=["age", "size"])
Y = (2 * X.age).rename("price")
ORDER = RNG.permutation(N)
DAYS = pd.date_range("2024-03-25", periods=N, unit="ns")
INDEXES = {
    "names": pd.Index([f"row {i}" for i in range(N)]),
    "numbers": pd.Index(np.arange(N) * 3),
    "dates": DAYS,
    "zoned dates": DAYS.tz_localize("Europe/Oslo"),
    "periods": DAYS.to_period("D"),
    "categories": pd.CategoricalIndex(list("abcdefghijkl")),
    "two levels": pd.MultiIndex.from_product([range(3), range(4)], names=["site", "visit"]),
}


class TwoInputs(nn.Linear):
    def forward(self, age, size):
        return super().forward(torch.column_stack([age, size]))


def target_of(x, y, inputs=2, **options):
    return tt.ModulePosterior(nn.Linear(inputs, 1).double(), (x, y), **options)


def assert_paired(target):
    x = target.x[0] if isinstance(target.x, tuple) else target.x[:, 0]
    torch.testing.assert_close(target.y.flatten(), 2 * x)


@pytest.mark.parametrize("name", INDEXES)
def test_rows_are_matched_by_index_in_training_and_prediction(name):
    x, y = X.set_axis(INDEXES[name]).sort_values("size"), Y.set_axis(INDEXES[name])
    assert_paired(target := target_of(x, y))
    draws = draws_of(target)
    wanted = target.predict(draws, x.to_numpy(), 2 * x.age.to_numpy())
    assert_same_predictions(target.predict(draws, x, y.iloc[ORDER]), wanted)


def test_every_series_is_aligned_whatever_holds_it():
    x, y = (table.set_axis(INDEXES["two levels"]) for table in (X, Y))
    parts = {"age": x.age.iloc[::-1], "size": x["size"].iloc[ORDER]}
    for data in (parts | {"labels": y}, (*parts.values(), y.swaplevel().to_frame())):
        assert_paired(target := tt.ModulePosterior(TwoInputs(2, 1).double(), data))
        assert target.x[1].tolist() == X["size"].tolist()[::-1]
    signs = (y > 0).map({False: "down", True: "up"}).astype("category")
    target = target_of(x.iloc[ORDER], signs, likelihood=tt.BernoulliLikelihood())
    assert torch.equal(target.y[:, 0] == 1, target.x[:, 0] > 0)
    x, y = X.set_axis(INDEXES["zoned dates"]), Y.set_axis(INDEXES["zoned dates"])
    assert_paired(target_of(x, y.tz_convert("UTC").iloc[ORDER]))


@pytest.mark.parametrize(
    ("of_x", "of_y"),
    [
        (np.arange(N) // 2, np.arange(N) // 2),
        (ORDER + 5, range(N)),  # a split, and a y that was made from an array
        (DAYS, DAYS + pd.Timedelta(days=1)),  # a lag
        (DAYS.repeat(2)[:N], DAYS.repeat(2)[1 : N + 1]),
        (INDEXES["two levels"], range(N)),
        (DAYS, INDEXES["names"]),
        (DAYS, DAYS.as_unit("s")),
    ],
)
def test_rows_go_by_position_where_the_labels_do_not_object(of_x, of_y):
    assert_paired(target_of(X.set_axis(of_x), Y.set_axis(of_y)))


@pytest.mark.parametrize(
    ("of_x", "of_y"),
    [
        (ORDER, range(N)),
        (range(N), ORDER),
        (ORDER // 2, np.arange(N) // 2),
        (ORDER + 9, ORDER[::-1] + 8),
    ],
)
def test_an_order_that_labels_cannot_settle_is_refused(of_x, of_y):
    with pytest.raises(ValueError, match=r"y.loc\[x.index\].*reset_index"):
        target_of(X.set_axis(of_x), Y.set_axis(of_y))


TIMES = {
    "dates": (DAYS, DAYS.as_unit("us")),
    "zones": (
        DAYS.tz_localize("UTC"),
        DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo").as_unit("s"),
    ),
    "durations": ((DAYS - DAYS[0]).as_unit("s"), DAYS - DAYS[0]),
    "objects": (DAYS, DAYS.astype(object)),
}


@pytest.mark.parametrize("name", TIMES)
@pytest.mark.parametrize("beside", [[], ["age"]])
def test_times_are_counted_in_the_unit_of_training(name, beside):
    old, new = (X[beside].assign(day=times) for times in TIMES[name])
    target = target_of(old, np.arange(N, dtype=float), 1 + len(beside), standardize=True)
    line = {"weight": torch.eye(2)[None, 1:, 1 - len(beside) :], "bias": torch.zeros(1, 1)}
    seen = target.outputs(line | {"noise_scale": torch.ones(1)}, new)
    torch.testing.assert_close(seen.flatten(), torch.arange(N).double())


def test_arrays_of_times_keep_their_own_unit():
    days = DAYS.to_numpy().astype("datetime64[D]")[:, None]
    target = target_of(days, pd.Series(np.arange(N).astype("timedelta64[s]")), 1)
    assert target.x[0] == 19_807 and target.y.flatten().tolist() == list(range(N))
    draws, new = draws_of(target), DAYS.to_frame()
    wanted = target.predict(draws, days.astype(float), np.arange(N))
    assert_same_predictions(
        target.predict(draws, new, np.arange(N) * np.timedelta64(1000, "ms")), wanted
    )


def test_nullable_and_categorical_numbers_are_their_values():
    plain = pd.DataFrame({"a": X.age, "b": ORDER, "c": ORDER > 4, "d": ORDER % 3})
    given = plain.astype({"a": "Float64", "b": "Int64", "c": "boolean", "d": "category"})
    target = target_of(given, Y.astype("Float64"), 4)
    assert_paired(target)
    assert target.x.tolist() == plain.to_numpy(float).tolist()


def test_a_label_over_several_columns_is_kept_from_the_inputs():
    frame = pd.concat({"inputs": X, "labels": Y.to_frame()}, axis=1)
    assert_paired(tt.ModulePosterior(nn.Linear(2, 1).double(), frame))


def with_gap(values, dtype=None):
    return X.assign(size=pd.Series(values, dtype=dtype).mask(X.index == 3, pd.NA))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        *[
            (with_gap(*column), r"1 NaN .* \[3, 1\], in the column 'size'")
            for column in [
                (ORDER, "Int64"),
                (ORDER, object),
                (ORDER > 3, "boolean"),
                (ORDER, "category"),
                (DAYS,),
                (INDEXES["zoned dates"],),
                (DAYS - DAYS[0],),
            ]
        ],
        (with_gap(ORDER, "Int64").to_numpy(), r"1 NaN .* \[3, 1\]\."),
        (with_gap(INDEXES["names"], "string"), r"text or categories, \['size'\]"),
        (X.assign(size=DAYS.to_period("D")), "column 'size' does not hold numbers"),
        (X.assign(size=pd.cut(ORDER, 3)), "column 'size' does not hold numbers"),
        (X.set_axis(["age", "age"], axis=1).assign(name="a"), r"categories, \['name'\]"),
    ],
)
def test_a_bad_cell_is_refused_by_its_column(x, message):
    with pytest.raises(ValueError, match=message):
        target_of(x, Y)


def test_new_columns_must_be_told_apart_and_be_of_the_same_kind():
    target = target_of(dated := X.assign(size=DAYS), Y, standardize=True)
    for new, message in [
        (pd.concat([dated, X.age], axis=1), r"several columns named \['age'\]"),
        (X.assign(size=INDEXES["zoned dates"]), "'size' holds dates with a time zone, but"),
        (dated.assign(age=DAYS), "'age' holds dates .* it holds numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            target.predict(draws_of(target), new)
    for name in ("age", "price"):
        frame = pd.concat([X, Y, (Y + 1).rename(name)], axis=1)
        with pytest.raises(ValueError, match=rf"several columns named \['{name}'\]"):
            tt.ModulePosterior(nn.Linear(3, 1), frame, label="price")
