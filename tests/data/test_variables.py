"""Codes for the combinations of variables."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from eccf_cli.data.variables import Variable, joint_codes

VALUES = st.integers(0, 5)


@given(st.lists(st.tuples(VALUES, VALUES, VALUES), min_size=1), st.tuples(*[st.booleans()] * 3))
def test_joint_codes_number_the_combinations_that_occur_in_order(rows, are_categorical):
    variables = [
        Variable("v", column, tuple("abcdef") if is_categorical else None)
        for column, is_categorical in zip(np.array(rows, float).T, are_categorical, strict=True)
    ]
    assert joint_codes(variables).tolist() == [sorted(set(rows)).index(row) for row in rows]
