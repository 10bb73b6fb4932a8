"""Files as people, spreadsheets and accidents leave them."""

import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eccf_cli
from eccf_cli.errors import DataError
from tests.conftest import genes, shell
from tests.inputs.test_formats import TEXT_FORMATS

PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress]
NAMES = [
    "TP53",
    "HLA-A",
    "a b",
    "x,y",
    "p;q",
    'say "hi"',
    "café",
    "007",
    "NA",
    "nan",
    "1e5",
    "5'UTR",
]


@st.composite
def tables_in_dialects(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n_rows, n_columns = draw(st.integers(3, 12)), draw(st.integers(2, 7))
    values = np.round(rng.normal(size=(n_rows, n_columns)) * 10.0 ** rng.integers(-2, 4), 4)
    values[2:][rng.random((n_rows - 2, n_columns)) < 0.2] = np.nan
    names, samples = list(rng.permutation(NAMES)[:n_rows]), [f"S-{k}" for k in range(n_columns)]
    sep = draw(st.sampled_from("\t,; "))
    mark = draw(st.sampled_from(".,")) if sep in "\t;" else "."
    absent = draw(st.sampled_from(["NA", "NaN", "N/A", "#N/A", "null", ".", *[""] * (sep != " ")]))
    cells = [
        [absent if np.isnan(x) else f"{x:.4f}".replace(".", mark) for x in row] for row in values
    ]
    rows = [[*draw(st.sampled_from([["gene"], [""], []])), *samples]]
    rows += [[name, *row] for name, row in zip(names, cells, strict=True)]
    if sep == " " and not rows[0][0]:
        del rows[0][0]
    if sep != " " and len(rows[0]) > n_columns and draw(st.booleans()):
        rows = [[*row, ""] for row in rows]
    if draw(st.booleans()):
        rows.insert(draw(st.integers(0, len(rows))), [])
    text, end = io.StringIO(), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text.write(draw(st.sampled_from(["", f"# made by a tool, version 2{end}", f"Expression{end}"])))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    csv.writer(text, delimiter=sep, lineterminator=end, quoting=quoting).writerows(rows)
    content = text.getvalue().encode(
        draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    )
    return content, pd.DataFrame(values.T, samples, names)


@given(tables_in_dialects(), st.sampled_from(PACKERS))
def test_any_dialect_reads_as_the_same_table(tmp_path, case, pack):
    content, expected = case
    (tmp_path / "m").write_bytes(pack(content))
    found = eccf_cli.read(tmp_path / "m").features
    assert (list(found), list(found.index)) == (list(expected), list(expected.index))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("name", [*TEXT_FORMATS, "dialects"])
@given(data=st.data())
def test_damage_gives_a_result_or_a_clear_error(tmp_path, name, data):
    text = TEXT_FORMATS.get(name, "").replace("|", "\t")
    content = bytearray(text.encode() or data.draw(tables_in_dialects())[0])
    for _ in range(data.draw(st.integers(1, 3))):
        at, length = (
            data.draw(st.integers(0, len(content))),
            data.draw(st.sampled_from([0, 1, 5, 999])),
        )
        content[at : at + length] = data.draw(
            st.sampled_from([b"", b"\t", b"\n", b"\r", b'"', b"#", b"\0", b"\xff", b"x", b","])
        )
    path = tmp_path / "m"
    path.write_bytes(content)
    matrix = tmp_path / "clean.tsv"
    matrix.write_text("id\tG1\tG2\nx\t1\t2\ny\t3\t4\n")
    for arguments, side in (((path,), "auto"), ((path,), "columns"), ((matrix, path), "auto")):
        try:
            opened = eccf_cli.read(*arguments, features_in=side)
            assert len(opened.features) == len(opened.samples)
        except DataError as error:
            assert str(tmp_path) in str(error)


def body(rows=600):
    return "gene\ta\tb\tc\n" + "".join(f"G{k}\t{k}.5\t2\t3\n" for k in range(rows))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (gzip.compress(body(9000).encode())[:-30], ["truncated"]),
        (body() + "G\t1", ["line 602", "cut short"]),
        (body() + "G\t1\t2\t3\t4\n", ["line 602", "5 fields"]),
        (body() + "G\t1\tlow\t3\n", ["m.tsv, line 602", "'b'", "'low'"]),
        (body(3) + "G\t1\tlow\t3\n", ["m.tsv, line 5", "'b'", "'low'"]),
        (body() + body(), ["repeats the header"]),
        (body() + "G" * 2**21 + "\t1\t2\t3\n", ["1 MB"]),
        ("", ["empty"]),
        ("gene\ta\tb\n", ["no rows"]),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 9\n", ["Git LFS"]),
        ("<!DOCTYPE html>\n<html><body>404</body></html>", ["web page"]),
        ("gene\ta\ta\nG\t1\t2\n", ["more than once", "'a'"]),
        ("gene\ta\tb\nG\t1,234\t12\nH\t5,678\t99\n", ["--decimal"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_broken_files_say_what_is_wrong(eccf, write, content, words):
    assert eccf("convert", write("m.tsv", content)).refused(*words)


def test_paths_that_are_no_files(eccf, tmp_path):
    assert eccf("convert absent.tsv").refused("absent.tsv", "no such file")
    assert eccf("convert", tmp_path).refused("folder")


def test_names_stay_text_and_are_all_kept(eccf, write):
    rows = [f"{name}\t1\t2\t3\t4\n" for name in ("nan", "TP53", "TP53", "1-Mar")]
    run = eccf("convert", write("m.tsv", "gene\t007\t7\tNA\t1e5\n" + "".join(rows)))
    assert run.out == "feature\t007\t7\tNA\t1e5\n" + "".join(rows)
    assert "more than once" in run.err and "form of a date" in run.err
    sheet = write("s.csv", "id,group\n1e5,None\nNA,x\n7,y\n007,z\n")
    assert list(eccf_cli.read("m.tsv", sheet).samples.group) == ["z", "y", "x", "None"]


@pytest.fixture
def matrix(rng):
    return genes(rng.normal(size=(12, 3))).T.rename_axis("gene")


def test_the_sheet_is_joined_by_id(eccf, write, matrix, rng):
    matrix, y = matrix.add_prefix("s"), rng.normal(size=14)
    shared = eccf(
        "screen -y y", write("a.tsv", matrix.iloc[:, 2:]), "-s", write("a_sheet.tsv", y=y[:12])
    )
    sheet = pd.DataFrame({"y": y}, [f"s{k}" for k in range(14)]).iloc[:1:-1]
    run = eccf("screen -y y", write("b.tsv", matrix), "-s", write("b_sheet.tsv", sheet))
    assert run.out == shared.out and run.table.n[0] == 10
    assert "2 that the sheet lacks ('s0', 's1')" in run.err and "2 more ('s13', 's12')" in run.err
    strangers = write("c.tsv", sheet.add_prefix("mouse_", axis=0))
    assert eccf("screen -y y b.tsv -s", strangers).refused("'s0', 's1', 's2'", "'mouse_s13'")
    assert (
        eccf("screen -y y b.tsv -s", write("d.tsv", pd.concat([sheet, sheet[-1:]]))).out == run.out
    )
    at_odds = write("e.tsv", pd.concat([sheet, sheet[-1:] + 1]))
    assert eccf("screen -y y b.tsv -s", at_odds).refused("'s2'")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("X{}.a", "{}-a"),
        ("/path/s{}.bam", "s{}"),
        ("Hip {}", "Hip{}"),
        ("10{}", "010{}"),
        ("AB{}", "ab{}"),
    ],
)
def test_altered_ids_match_with_a_note(write, matrix, ours, theirs):
    sheet = pd.DataFrame(
        {"y": np.arange(12) / 2}, pd.Index(map(theirs.format, range(12)), name="id")
    )
    data = eccf_cli.read(
        write("m.tsv", matrix.rename(columns=ours.format)), write("s.tsv", sheet[::-1])
    )
    assert list(data.samples.y) == list(sheet.y)
    assert any("another spelling" in note for note in data.notes)


def test_ids_that_would_match_two_ways_do_not_match(write):
    matrix = write("m.tsv", "gene\tA.1\tb\tc\nG\t1\t2\t3\n")
    data = eccf_cli.read(matrix, write("s.tsv", "id\ty\nA-1\tp\nA_1\tq\nb\tr\nc\ts\n"))
    assert list(data.samples.index) == ["b", "c"]


def test_a_stray_word_in_a_numeric_response_is_an_error(eccf, write, matrix):
    sheet = write("s.tsv", age=["twenty", *range(20, 31)])
    assert eccf("screen -y age -s", sheet, write("m.tsv", matrix.add_prefix("s"))).refused(
        "s.tsv", "'twenty'"
    )


def test_a_response_in_a_row_of_the_matrix_is_no_feature(eccf, write, matrix):
    matrix = matrix.add_prefix("s")
    matrix = pd.concat([matrix, pd.DataFrame([list("ab") * 6], ["group"], matrix.columns)])
    assert sorted(eccf("screen -y group", write("m.tsv", matrix)).table.feature) == [
        "g0",
        "g1",
        "g2",
    ]


def test_pipes(write, matrix, tmp_path):
    write("m.tsv", matrix.add_prefix("s"))
    write("s.tsv", y=list("ab") * 6)
    script = """
        eccf screen m.tsv -s s.tsv -y y > plain
        gzip -c m.tsv | eccf screen - -s <(cat s.tsv) -y y | cmp - plain
        wc -l < plain
    """
    assert shell(script, tmp_path).out.strip() == "4"


def test_ids_that_are_not_in_the_first_column(eccf, write):
    sheet = ["-s", write("s.tsv", "id\ty\na\t1\nb\t2\n")]
    clean = "feature\ta\tb\nG1\t1.5\t2\nG2\t3\t4\n"
    assert eccf("convert", write("m.tsv", "a\tb\tgene\n1.5\t2\tG1\n3\t4\tG2\n")).out == clean
    assert (
        eccf("convert", write("m.tsv", "G1\tG2\tsample\n1.5\t3\ta\n2\t4\tb\n"), sheet).out == clean
    )
    unnamed = write("m.tsv", "a\tb\n1.5\t2\n3\t4\n")
    assert eccf("convert", unnamed, sheet).refused("no column of feature ids")
    assert "is taken as ids" in eccf("convert", unnamed).err


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_a_row_of_totals_is_left_out(eccf, write, side):
    run = eccf(
        "convert --features-in", side, write("m.tsv", "id\ta\tb\nx\t1\t2\ny\t3\t4\nTotal\t4\t6\n")
    )
    assert run.table.shape == (2, 3) and "taken for a sum" in run.err


def test_a_stray_byte_spoils_no_other_name(eccf, write):
    run = eccf("convert", write("m.tsv", "gene\tMévî\t".encode() + b"Zo\xeb\nG\t1\t2\n"))
    assert list(run.table) == ["feature", "Mévî", "Zoë"] and "--encoding" in run.err
