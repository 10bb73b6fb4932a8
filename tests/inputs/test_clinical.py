"""Clinical tables: events, dates and comparisons; and columns that only look like something."""

from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest

import eccf_cli
from eccf_cli.data.dates import are_dates

STORED = Path(__file__).with_name("stored")
DAYS = pd.to_datetime("2021-01-25") + pd.to_timedelta([0, 9, 40, 41, 100, 200, 290, 330], "D")


@pytest.fixture
def cohort(write, rng):
    def written(**columns):
        n = len(next(iter(columns.values())))
        write("m.tsv", pd.DataFrame(rng.normal(size=(3, n)), list("abc")).add_prefix("s"))
        return "m.tsv -s", write("s.tsv", **columns)

    return written


@pytest.mark.parametrize(
    "name", ["CNSR", "cnsr", "censored", "OS.CENSOR", "is_alive", "event_free"]
)
def test_a_flag_of_censoring_is_never_taken_for_the_event(eccf, cohort, name):
    inputs = cohort(AVAL=np.arange(1, 41), **{name: (np.arange(40) % 4 == 0) * 1})
    assert eccf("screen", *inputs, "-y AVAL --event", name).refused(f"--event {name}=0")
    assert "30 events, 10 censored" in eccf("screen", *inputs, "-y AVAL --event", f"{name}=0").err


def test_an_events_coding_is_read_before_any_filter(eccf, cohort):
    status = np.repeat([1, 2], 20)  # as R's survival has it, so that 1 is censored
    inputs = cohort(time=np.arange(1, 41), status=status, arm=np.repeat(["x", "y"], 20))
    assert eccf("screen", *inputs, "-y time --event status --where arm=x").refused("no event")
    assert (
        "No sample is censored"
        in eccf("screen", *inputs, "-y time --event status --where arm=y").err
    )


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d.%m.%Y",
        "%m/%d/%Y",
        "%d-%b-%Y",
        "%d%b%Y",
        "%d %B %Y",
        "%B %d, %Y",
        "%Y-%b-%d",
        "%m/%d/%Y %I:%M %p",
        "%Y-%m-%dT%H:%M:%SZ",
    ],
)
def test_dates_in_every_spelling_are_days_and_can_be_compared(eccf, cohort, form):
    inputs = cohort(seen=DAYS.strftime(form), y=np.arange(8.0))
    assert "from 0 to 330" in eccf("screen", *inputs, "-y seen").err
    assert "keeps 6 of 8" in eccf("screen", *inputs, "-y y --where seen>=2021-03-06").err
    assert "keeps 7 of 8" in eccf("screen", *inputs, "-y y --where seen!=2021-03-06").err


def test_dates_that_could_be_read_in_two_ways_are_refused(eccf, cohort):
    assert eccf("screen", *cohort(seen=[f"0{k}/02/2021" for k in range(1, 9)]), "-y seen").refused(
        "month-first"
    )
    mixed = [*DAYS[:4].strftime("%d/%m/%Y"), *DAYS[4:].strftime("%m/%d/%Y")]
    assert eccf("screen", *cohort(seen=mixed), "-y seen").refused("mixes")
    assert not any(are_dates([text]) for text in ("1.2.3", "Sep-2", "2021", "MAR1", "12-5"))


def test_where_compares_numbers_and_still_takes_levels_with_signs(eccf, cohort):
    age = [9, 10, 18, 18.5, 30, 45, 60, 75, 100, np.nan]
    inputs = cohort(age=age, band=[">60"] * 7 + ["<60"] * 3, y=np.arange(10.0))
    for condition, kept in {
        "age>=18": 7,
        "age>18": 6,
        "age<75": 7,
        "age<=75": 8,
        "band=>60": 7,
    }.items():
        assert f"keeps {kept} of 10" in eccf("screen", *inputs, "-y y --where", condition).err
    assert eccf("screen", *inputs, "-y y --where band>3").refused("compares numbers")


def test_rs_integer_row_names_dates_and_64_bit_integers():
    data = eccf_cli.read(STORED / "counts.rds", STORED / "sheet.rds")
    assert list(data.features.g2) == [2, 4, 6, 8, 10, 6e9] and data.features.index[0] == "700101"
    assert list(data.samples.reads) == list(5e9 + np.arange(1, 7))
    assert data.samples.seen.iloc[1] == "2021-03-02" and list(data.samples.group[:2]) == ["a", "b"]


@pytest.mark.parametrize(
    ("columns", "samples"),
    [
        ("A_pre A_post B_pre B_post", "A_pre A_post B_pre B_post"),
        ("raw_1 raw_2 cooked_1 cooked_2", "raw_1 raw_2 cooked_1 cooked_2"),
        ("TPM.A TPM.B counts.A counts.B", "A B"),
        ("A_norm_count A_count B_norm_count B_count", "A B"),
    ],
)
def test_only_units_make_blocks_of_columns(write, columns, samples):
    path = write("m.tsv", pd.DataFrame(np.arange(12).reshape(3, 4), list("xyz"), columns.split()))
    assert list(eccf_cli.read(path).features.index) == samples.split()


def test_a_sound_file_that_a_library_cannot_read_is_not_called_damaged(eccf):
    anndata.AnnData(np.eye(3), pd.DataFrame({"k": [1, 2, 3]}, list("abc"))).write_h5ad("c.h5ad")
    with h5py.File("c.h5ad", "r+") as store:
        store["obs/k"].attrs["encoding-type"] = "a-later-kind"
    run = eccf("inspect c.h5ad")
    assert run.refused("may be sound", "anndata.read_h5ad") and "damaged" not in run.err
