"""Text that is no plain matrix, and ids that are spelled in another way."""

import numpy as np
import pandas as pd

from tests.conftest import genes


def test_a_long_table_is_its_wide_one(eccf, write, rng):
    wide = (
        genes(rng.normal(size=(12, 5)).round(3))
        .rename(index=lambda k: f"s{k}")
        .assign(y=list("ab") * 6)
    )
    long = wide.reset_index(names="run").melt(["run", "y"], var_name="protein", value_name="amount")
    long[["protein", "run", "y", "amount"]].sample(frac=1, random_state=0).to_csv(
        "long.csv", index=False
    )
    found = eccf("screen long.csv --long protein,run,amount -y y").table
    pd.testing.assert_frame_equal(found, eccf("screen -y y", write("wide.tsv", wide)).table)
    assert "--long" in eccf("convert long.csv").err


def test_statistics_are_not_taken_for_samples_in_silence(eccf, write, rng):
    table = pd.DataFrame({"area": rng.lognormal(15, 1, 40), "chance": rng.random(40)})
    assert (
        "look like statistics" in eccf("convert", write("t.tsv", table.add_prefix("P", axis=0))).err
    )


def test_tcga_aliquots_match_their_patients(eccf, write, rng):
    patients = [f"TCGA-A1-{k:04}" for k in range(10)]
    aliquots = [f"{name}-01A-11R-A084-07" for name in patients]
    sheet = write("s.tsv", pd.DataFrame({"y": np.arange(10) % 2}, patients))

    def said(ids):
        matrix = genes(rng.normal(size=(len(ids), 20))).set_axis(ids).T
        return eccf("screen -y y", write("m.tsv", matrix), "-s", sheet).err

    assert "Matched 10 of 10" in said(aliquots) and "several" not in said(aliquots)
    assert "several" in said([*aliquots, f"{patients[0]}-11A-11R-A084-07"])
