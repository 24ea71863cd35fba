"""Small tables, such as a cell's curves, are read with the tolerance that logs are."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_service.errors import InputError
from bms_service.logs.table import read_columns
from tests.support.logs import save, workbook


@pytest.mark.parametrize(
    "content",
    [
        "soc,charge_v\n0,2.8\n0.5,\n1,3.55\n",
        "Cell A\n\nSOC (%);Charge voltage (mV)\n0;2800\n50;n/a\n100;3550\n".encode("utf-16"),
        "State of charge\tCharge\n1\tV\n0\t2,8\n0,5\t\n1\t3,55\n",
        "soc,charge\n0,2800\n50%,-\n100%,3550\n",
        workbook(Curves=[["soc", "charge_v"], [0, 2.8], [0.5], [1, 3.55]]),
    ],
    ids=["clean", "units in the header", "units in a row", "units by size", "workbook"],
)
def test_each_way_gives_the_clean_columns(tmp_path, content):
    columns = read_columns(save(tmp_path, content), ["soc"], ["charge_v", "discharge_v"])
    np.testing.assert_equal(columns, {"soc": [0, 0.5, 1], "charge_v": [2.8, np.nan, 3.55]})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time_s,amps\n0,1\n", "line 1: there is no column current_a"),
        ("time_s,current_a\n0,1\n1,x\n", "line 3: 'x' in column 'current_a' is not a number"),
        ("time_s,current_a,Current (mA)\n0,1,2\n", "2 columns for current_a"),
        ("time_s,current_a\n", "no rows"),
    ],
)
def test_a_mistake_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_columns(save(tmp_path, content), ["time_s", "current_a"])


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=9),
    st.sampled_from([",.", ".,", " ,", "\u202f,", "'."]),
    st.sampled_from([0, 1, 3]),
)
def test_grouped_numbers_are_read_right_once_the_decimal_mark_is_known(tmp_path_factory, thousandths, marks, decimals):
    values = [0.5, *(round(value / 1000, decimals) for value in thousandths)]
    texts = ["0.5", *(f"{value:,.{decimals}f}" for value in values[1:])]
    content = "current_a;note\n" + "".join(f"{text.translate(str.maketrans(',.', marks))};\n" for text in texts)
    assert read_columns(save(tmp_path_factory.getbasetemp(), content), ["current_a"])["current_a"].tolist() == values
