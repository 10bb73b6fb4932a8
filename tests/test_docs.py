"""What the manual shows is what the program does."""

import re
import runpy
import shlex
import sys

import pytest

from eccf_cli.outputs.report.references import REFERENCES
from tests.conftest import ROOT, SAMPLE_DATA, eccf_process

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def words(text):
    """Each line's, without styles or progress bars."""
    return [line.split() for line in re.sub(r"\x1b\[[\d;?]*\w", "", text).splitlines()]


@pytest.fixture
def terminal(eccf, tmp_path, monkeypatch):
    """Runs a line as if its standard output were a terminal, with the sample data at hand."""
    (tmp_path / "sample_data").symlink_to(SAMPLE_DATA)
    monkeypatch.setenv("COLUMNS", "110")

    def run(line):
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        return eccf(shlex.split(line.replace("\\\n", " "))[1:])

    return run


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "console")], ids=lambda page: page.name
)
def test_commands_give_the_output_that_is_shown(terminal, page):
    for block in blocks(page, "console"):
        for line, shown in re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:[^$].*\n|\n)*)", block, re.M):
            run = terminal(line)
            assert run.code == 0, run.err
            printed = words(run.err + run.out)
            for expected in words(shown):
                assert expected == ["…"] or expected in printed, run.err + run.out


def test_the_demo_is_the_command_in_the_readme():
    command = blocks(PAGES[0], "console")[0].splitlines()[0].removeprefix("$ ")
    assert command in (ROOT / "Makefile").read_text()


def test_the_python_example(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec(blocks(ROOT / "docs/python.md", "python")[0], names)
    assert names["best"][0] == "38319_at" and names["fit"].converged


def test_the_reference_is_current():
    made = runpy.run_path(ROOT / "docs/make_reference.py")["reference"]()
    assert (ROOT / "docs/reference.md").read_text() == made + "\n", "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_shell_completion():
    environment = {
        "_ECCF_COMPLETE": "bash_complete",
        "COMP_WORDS": "eccf screen --ker",
        "COMP_CWORD": "2",
    }
    assert eccf_process(env=environment).out == "plain,--kernel\n"


def test_the_manual_has_every_reference_that_a_report_can_cite():
    page = " ".join((ROOT / "docs/references.md").read_text().split())
    assert [name for name, work in REFERENCES.items() if f"{name}.** {work}" not in page] == []
