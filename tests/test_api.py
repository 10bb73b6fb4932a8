"""The Python functions."""

import inspect
import re
import typing
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import eccf_cli
from tests.conftest import SIMULATED, genes

METHODS = ["screen", "test", "kanova", "svs", "cmc_screen", "sdr"]


def table_of(result):
    return getattr(result, "loadings", result)


def test_the_public_names():
    others = ["EccfWarning", "read", "markers", "diff", "enrich", "select", "plot", "report"]
    others += ["trends", "spread", "predict"]
    assert sorted(eccf_cli.__all__) == sorted([*others, *METHODS])


@pytest.mark.parametrize("name", [name for name in eccf_cli.__all__ if name.islower()])
def test_every_parameter_is_documented(name):
    function = getattr(eccf_cli, name)
    names = set(inspect.signature(function).parameters)
    if "shared" in names:
        names ^= {
            "shared",
            *typing.get_args(typing.get_type_hints(function)["shared"])[0].__optional_keys__,
        }
    assert set(re.findall(r"^    (\w+): ", inspect.getdoc(function), re.MULTILINE)) == names


def test_a_warning_is_raised_once_at_the_users_line(write, rng):
    path = write("m.tsv", "id\t" + "\t".join("abcdefgh") + "\ng\t" + "\t".join("12345678") + "\n")
    with pytest.warns(eccf_cli.EccfWarning, match="one sample") as raised:
        table = eccf_cli.screen(rng.normal(size=(31, 3)), ["a", "b"] * 15 + ["c"])
    assert [(str(each.message), each.filename) for each in raised] == [
        (table.attrs["warnings"][0], __file__)
    ]
    with pytest.warns(eccf_cli.EccfWarning, match="annotates 0") as raised:
        eccf_cli.screen(
            eccf_cli.read(path), list("xxxxyyyy"), annotation=pd.DataFrame({"a": ["z"], "b": ["y"]})
        )
    with warnings.catch_warnings():
        warnings.simplefilter("error", eccf_cli.EccfWarning)
        eccf_cli.screen(rng.normal(size=(30, 3)), ["a", "b"] * 15)


@pytest.mark.parametrize("name", METHODS)
def test_python_gives_the_command_table_and_prints_nothing(eccf, capfd, name):
    expected = eccf(name.replace("_", "-"), SIMULATED, "-y group -x s*,driver*").table
    data, method = eccf_cli.read(*SIMULATED[::2]), getattr(eccf_cli, name)
    chosen = data.features.filter(regex="^s|^driver")
    for found in (
        method(data, "group", select=["s*", "driver*"]),
        method(chosen, data.samples.group[::-1]),
    ):
        table = table_of(found)
        assert list(table) == list(expected) and table.attrs["notes"]
        numbers = expected.select_dtypes("number").dropna(axis=1, how="all")
        np.testing.assert_allclose(table[list(numbers)].astype(float), numbers, rtol=1e-9)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", METHODS)
def test_every_container_gives_the_same_numbers(rng, name):
    x, y = rng.poisson(0.6, (40, 5)), rng.normal(size=40)
    cells = anndata.AnnData(sparse.csr_matrix(x), pd.DataFrame({"y": y}).rename(index=str))
    before, options = (
        x.copy(),
        {"dim": 1} if name == "sdr" else {"slices": 4} if name == "kanova" else {},
    )
    inputs = [(x, y), (genes(x), pd.Series(y)), (sparse.csc_array(x), list(y)), (cells, "y")]
    first, *others = (table_of(getattr(eccf_cli, name)(*pair, **options)) for pair in inputs)
    for other in others:
        pd.testing.assert_frame_equal(first.select_dtypes("number"), other.select_dtypes("number"))
    assert np.array_equal(x, before)


def test_arguments_that_do_not_fit(rng):
    x = genes(rng.normal(size=(10, 2))).add_prefix("s", axis=0)
    with pytest.raises(ValueError, match="9 rows"):
        eccf_cli.screen(x, np.arange(9))
    with pytest.raises(ValueError, match="nothing in common"):
        eccf_cli.screen(x, pd.Series(range(10), list("abcdefghij")))
    with pytest.raises(ValueError, match="gaussian"):
        eccf_cli.screen(x, np.arange(10), kernel="gauss")
    with pytest.raises(TypeError, match="null"):
        eccf_cli.svs(x, np.arange(10), null="none")
    with pytest.raises(ValueError, match="read"):
        eccf_cli.screen("counts.tsv", "y")
