"""Plots, and the report in a real browser."""

import os
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from tests.conftest import LEUKEMIA, SIMULATED, genes


def texts_in(path):
    """Matplotlib draws text as outlines, and puts it in a comment beside them."""
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    return " | ".join(
        node.text.strip() for node in ElementTree.parse(path, parser).iter(ElementTree.Comment)
    )


@pytest.mark.parametrize(
    ("command", "labels", "citations"),
    [
        (
            "screen -y group",
            ["spread", "higher in case", "differs in spread (1)", "n = 200", "QQ plot"],
            ["Kazi-Aoual", "Hochberg"],
        ),
        (
            "screen -y outcome --measure dcor --permutations 99",
            ["outcome", "QQ plot"],
            ["Rizzo", "Besag"],
        ),
        (
            "screen -y group --kernel adaptive --covariates outcome",
            ["shift"],
            ["Liu and Xie", "outcome"],
        ),
        (
            "test -y outcome -x driver* --given group",
            ["Permutation null", "coordinate 2"],
            ["given group"],
        ),
        (
            "kanova -y group,treatment --pairwise",
            ["F of group", "coordinate 1", "case"],
            ["Freedman"],
        ),
        ("svs -y outcome", ["hidden", "The two scores"], ["Yang"]),
        ("cmc-screen -y outcome --given treatment", ["interaction", "The two scores"], ["Fang"]),
        (
            "sdr -y outcome -x driver*,hidden,u_shaped --cv 2",
            ["Held-out direction 1", "Eigenvalue"],
            ["Sheng", "2 folds"],
        ),
    ],
)
def test_each_command_draws_and_reports(eccf, command, labels, citations):
    run = eccf(command, SIMULATED, "--plot plot.svg --report report.html")
    assert run.code == 0, run.err
    drawn, page = texts_in("plot.svg"), Path("report.html").read_text()
    assert all(label in drawn for label in labels), drawn
    methods = page.partition('id="methods">')[2].partition("</p>")[0]
    assert all(words in methods for words in citations), methods
    assert "http" not in page.replace("http-equiv", "")[:1500] and 'src="data:image/png' in page


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF")])
def test_other_formats_with_categorical_features_and_many_levels(eccf, write, rng, suffix, start):
    x = genes(rng.normal(size=(300, 2)), "long name " * 9).assign(snp=rng.choice(list("abc"), 300))
    path = write("t.tsv", x, y=[f"level {k % 50}" for k in range(300)])
    for command in ("screen", "kanova"):
        assert eccf(command, path, f"-y y --plot {command}.{suffix}").code == 0
        assert Path(f"{command}.{suffix}").read_bytes().startswith(start)


def test_the_report_is_capped(eccf, tmp_path, rng):
    names = [f"{'<' * 300}{k}" for k in range(6000)]
    pd.DataFrame(rng.normal(size=(6000, 20)), names).add_prefix("s").to_parquet(
        tmp_path / "m.parquet"
    )
    (tmp_path / "s.csv").write_text("id,y\n" + "".join(f"s{k},{k % 2}\n" for k in range(20)))
    assert eccf("screen m.parquet -s s.csv -y y --report report.html").code == 0
    page = Path("report.html").read_text()
    assert len(page.encode()) < 5e6 and "of 6,000 rows" in page and "leading rows only" in page


@pytest.fixture
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync" + " no-sandbox" * (os.geteuid() == 0)
    for flag in flags.split():
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


def test_the_report_in_a_browser(eccf, write, browser, rng):
    y = np.arange(40) % 2
    x = genes(rng.normal(size=(40, 12))).assign(flat=0, y=y)
    x["<script>alert(1)</script>"], x["$x_1$"] = rng.normal(size=(2, 40)) + 3 * y
    assert eccf("screen -y y --plot plot.svg --report report.html", write("t.tsv", x)).code == 0
    assert "$x_1$" in texts_in("plot.svg") and "Oblique" not in Path("plot.svg").read_text()
    browser.get(Path("report.html").absolute().as_uri())

    def column(number):
        cells = browser.find_elements(By.CSS_SELECTOR, f"tr:not([hidden]) td:nth-child({number})")
        return [cell.get_attribute("textContent") for cell in cells]

    assert set(column(2)[:2]) == {"<script>alert(1)</script>", "$x_1$"}
    p_value = browser.find_element(By.XPATH, "//th[.='p_value']")
    for is_falling in (False, True):
        p_value.click()
        *numbers, last = column(6)
        assert last == "NA" and numbers == sorted(numbers, key=float, reverse=is_falling)
    browser.find_element(By.ID, "search").send_keys("G1")
    assert sorted(column(2)) == ["g1", "g10", "g11"]
    assert browser.execute_script("return document.images[0].naturalWidth") > 1000
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.get_log("browser") == []


def test_the_report_holds_the_warnings(eccf):
    assert eccf("screen -y molecular_class --report report.html", LEUKEMIA).code == 0
    assert "2 levels with one sample" in Path("report.html").read_text()


@pytest.mark.parametrize("design", ["--replicates subject", "--covariates subject"])
def test_a_shift_within_pairs_is_not_marked_as_another_kind(eccf, write, rng, design):
    subject, y = np.arange(60) // 2, np.arange(60) % 2
    x = genes(0.2 * rng.normal(size=(60, 30)) + 3 * rng.normal(size=(30, 30))[subject])
    x["g0"] += 0.8 * y
    path = write("t.tsv", x, y=y, subject=[f"p{k}" for k in subject])
    assert eccf("screen -x g* -y y --kernel linear --plot plot.svg", path, design).code == 0
    assert "in spread" not in texts_in("plot.svg") and "higher in 1 (1)" in texts_in("plot.svg")


@pytest.mark.parametrize(
    ("size", "words"), [(700, "with all {:,} hits"), (3000, "of the {:,} hits")]
)
def test_the_report_holds_the_hits_of_every_subset_or_says_so(eccf, write, rng, size, words):
    y, part = np.arange(160) % 2, np.arange(160) // 40
    x = rng.normal(size=(160, size)) + 3 * (y * (part < 2))[:, None]
    write("m.tsv", genes(x).assign(y=y, part=part))
    hits = eccf("screen m.tsv -y y --each part --fdr 0.01 --report r.html").table.selected.sum()
    assert hits >= 2 * size and words.format(hits) in Path("r.html").read_text()


def test_the_methods_cover_every_comparison(eccf, write, rng):
    write(
        "m.tsv", genes(rng.normal(size=(70, 5))).assign(y=list("ab") * 35, part=np.arange(70) // 30)
    )
    run = eccf("screen m.tsv -y y --each part --report r.html")
    page = Path("r.html").read_text()
    assert (
        "in 2 of the 3 comparisons, from a Pearson" in page
        and "1 of the 3 comparisons, from all" in page
    )
    assert "exact p-values" in run.err and "permutation moments" in run.err
