"""A new per-feature test needs only to give its columns for a block of features."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from eccf_cli.data.blocks import Block, InMemory
from eccf_cli.data.features import Features
from eccf_cli.data.view import View
from eccf_cli.journal import Journal
from eccf_cli.methods.common.feature_test import apply_test
from eccf_cli.methods.common.ranked import (
    TableLayout,
    enter_q_values,
    rank_by_p_value,
    ranked_result,
)
from eccf_cli.runtime.resources import Resources

COLUMNS = ["rank", "feature", "t", "p_value", "q_value", "selected"]


def t_test(is_case, block):
    result = stats.ttest_ind(block.values[:, is_case], block.values[:, ~is_case], axis=1)
    return {"t": result.statistic[None], "p_value": result.pvalue[None]}


@pytest.mark.parametrize("threads", [1, 2])
def test_a_t_test_gets_its_q_values_ranks_table_and_report(rng, threads):
    is_case = np.arange(30) < 12
    values = rng.normal(size=(500, 30)) + 3 * (np.arange(500) % 100 == 7)[:, None] * is_case
    block = Block.of([f"g{k}" for k in range(500)], 0, values)
    block.annotation["t"] = block.names
    source = InMemory(block, [f"s{k}" for k in range(30)])
    features = Features(source, View(), 30, Resources.of(threads, None, None), Journal())

    results = apply_test(partial(t_test, is_case), features, "Testing", cells=4096)
    enter_q_values(results)
    result = ranked_result("t", results, rank_by_p_value(results, 0.01), TableLayout(first=COLUMNS))

    p_values = t_test(is_case, block)["p_value"][0]
    expected = pd.DataFrame({"feature": block.names, "q": stats.false_discovery_control(p_values)})
    expected = expected.iloc[p_values.argsort()]
    table = result.table
    assert list(table) == [*COLUMNS, "file_t"]
    assert list(table.feature) == list(table.file_t) == list(expected.feature)
    assert np.allclose(table.q_value, expected.q)
    assert set(table.feature[table.selected]) == {"g7", "g107", "g207", "g307", "g407"}
    assert result.listing.hits.sum() == 5
    assert result.describe().finding.startswith("Of 500 features, 5 were selected")
