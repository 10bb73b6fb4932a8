"""`screen --shard` and `merge`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyarrow import parquet

from tests.conftest import LEUKEMIA, SIMULATED, genes, read_table

STORED = Path(__file__).parent / "stored"


def shards(eccf, count, *arguments):
    for k in range(1, count + 1):
        assert eccf("screen", *arguments, f"--shard {k}/{count} -o {k}.parquet").code == 0
    return [f"{k}.parquet" for k in range(count, 0, -1)]


@pytest.mark.parametrize("name", ["m.tsv", "m.tsv.gz"])
@pytest.mark.parametrize(
    "options",
    [
        "-y y --transform logcpm --fdr 0.5",
        "-y y --transform clr -x g1* --explain --top 5",
        "-y group --one-vs-rest --covariates y --kernel adaptive --explain",
        "-y group --strata batch --permutations 99",
        "-y group --reference a --effects --each batch --min-detected 3",
        "-y group --replicates batch,group,twin --share-variance",
        "-y time --event batch --explain --effects",
        "-y group --sets sets.gmt --covariates y --one-vs-rest",
    ],
)
def test_merged_shards_equal_one_run(eccf, write, rng, name, options):
    counts = genes(rng.poisson(rng.uniform(0.05, 30, 90), (36, 90))).add_prefix("s", axis=0)
    write(name, counts.assign(g90=counts.g0, g91=0).T)
    write("sets.gmt", "".join(f"set{k}\t\tg{k}\tg{k + 9}\tg{k + 20}\n" for k in range(5)))
    sheet = {"group": list("abc") * 12, "batch": np.arange(36) // 18, "twin": np.arange(36) // 6}
    write("sheet.tsv", y=rng.normal(size=36), time=rng.exponential(size=36), **sheet)
    whole = eccf("screen -s sheet.tsv", name, options)
    assert len(whole.table) > 4
    assert eccf("merge", shards(eccf, 3, "-s sheet.tsv", name, options)).out == whole.out


def test_more_shards_than_features(eccf):
    options = [SIMULATED, "-y group -x shift,spread,absent"]
    run = eccf("merge", shards(eccf, 4, *options))
    assert sorted(run.table.feature) == ["shift", "spread"] and "'absent'" in run.err


def test_merge_names_what_is_wrong_and_writes_nothing(eccf, write):
    shards(eccf, 3, LEUKEMIA, "-y sex")
    eccf("screen -y sex --kernel imq --shard 2/3 -o imq.parquet", LEUKEMIA)
    eccf("screen -y sex --shard 2/4 -o quarter.parquet", LEUKEMIA)
    sheet = write("sheet.tsv", LEUKEMIA[2].read_text().replace("\tM\t", "\tF\t", 1))
    eccf("screen -y sex --shard 2/3 -o edited.parquet", LEUKEMIA[0], "-s", sheet)
    eccf("screen -y sex -o ranked.parquet", LEUKEMIA)
    content = Path("2.parquet").read_bytes()
    write("cut.parquet", content[:-100])
    write("flipped.parquet", content[:9000] + bytes([content[9000] ^ 1]) + content[9001:])
    table = parquet.read_table("2.parquet")
    about = json.loads(table.schema.metadata[b"eccf.shard"]) | {"format_version": 99}
    parquet.write_table(
        table.replace_schema_metadata({"eccf.shard": json.dumps(about)}), "new.parquet"
    )
    for middle, words in {
        "": ["Missing", "2/3"],
        "2.parquet 3.parquet": ["3/3 is repeated"],
        "cut.parquet": ["cut.parquet", "truncated"],
        "flipped.parquet": ["flipped.parquet", "damaged"],
        "imq.parquet": ["imq.parquet", "another run", "--kernel"],
        "quarter.parquet": ["quarter.parquet", "number of shards"],
        "edited.parquet": ["edited.parquet", "an input file"],
        "ranked.parquet": ["ranked.parquet", "not a shard"],
        "new.parquet": ["new.parquet", "Upgrade"],
    }.items():
        assert eccf("merge -o out.tsv 1.parquet", middle, "3.parquet").refused(*words)
        assert not Path("out.tsv").exists()


@pytest.mark.parametrize(
    "options", ["--shard 0/3 -o a.parquet", "--shard 4/3 -o a.parquet", "--shard 1/3"]
)
def test_bad_shard_options(eccf, options):
    assert eccf("screen -y group", SIMULATED, options).refused("--shard", code=2)


def test_shards_of_format_1_still_merge(eccf):
    """The stored files are never made again: a new format adds files of its own."""
    run = eccf("merge --report report.html", sorted(STORED.glob("format1-shard*.parquet")))
    pd.testing.assert_frame_equal(run.table, read_table(STORED / "format1-merged.tsv"))


@pytest.mark.parametrize(
    "name",
    [
        *(f"format2-{x}" for x in ("annotated", "markers", "replicates", "sets", "survival")),
        *(f"format3-{x}" for x in ("estimates", "genotypes", "reference")),
        "format4-pairs",
    ],
)
def test_shards_of_later_formats_still_merge(eccf, name):
    run = eccf("merge --report report.html", sorted(STORED.glob(f"{name}-shard*.parquet")))
    pd.testing.assert_frame_equal(run.table, read_table(STORED / f"{name}-merged.tsv"))
    assert "Benjamini and Hochberg" in Path("report.html").read_text()


def test_a_run_record_keeps_all_that_schema_1_had(eccf):
    stored = json.loads((STORED / "schema1.run.json").read_text())
    eccf("screen", SIMULATED, "-y group --covariates treatment --fdr 0.05 -o out.tsv --threads 1")
    now = json.loads(Path("out.tsv.run.json").read_text())
    assert now["schema"] == stored["schema"] == 1
    assert {key: type(now[key]) for key in stored} == {key: type(x) for key, x in stored.items()}
    assert [x["sha256"] for x in now["inputs"]] == [x["sha256"] for x in stored["inputs"]]
    for part in ("settings", "versions", "timings"):
        assert now[part].keys() >= stored[part].keys()


def test_shards_of_a_large_file_that_differs_in_one_value(eccf, write):
    sheet, row = write("s.tsv", y=list("ab") * 4), "\t".join("12345678")
    lines = ["id\t" + "\t".join(f"s{k}" for k in range(8))]
    lines += [f"{'g' * 4000}{k}\t{row}" for k in range(5000)]
    for k in (1, 2):
        write("m.tsv", "\n".join(lines) + "\n")
        assert eccf(f"screen m.tsv -y y --shard {k}/2 -o {k}.parquet -s", sheet).code == 0
        lines[1717] = lines[1717][:-1] + "9"
    assert eccf("merge 1.parquet 2.parquet").refused("an input file")
