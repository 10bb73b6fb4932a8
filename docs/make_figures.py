"""Run the commands of each page that shows a figure, and keep the figures in docs/figures."""

import os
import re
import shlex
import shutil
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

from eccf_cli.cli.main import run

DOCS = Path(__file__).absolute().parent


def draw(page: str) -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("sample_data").symlink_to(DOCS.parent / "sample_data")
        for line in re.findall(r"^\$ eccf (.*)", page.replace("\\\n", " "), re.M):
            if run([*shlex.split(line), "-q"]):
                raise SystemExit(f"This failed: eccf {line}")
        for figure in Path().glob("*.png"):
            if f"figures/{figure}" in page:
                shutil.copy(figure, DOCS / "figures")


if __name__ == "__main__":
    with Path(os.devnull).open("w") as nowhere, redirect_stdout(nowhere):
        for path in (DOCS.parent / "README.md", *DOCS.glob("*.md")):
            if "figures/" in (text := path.read_text()):
                draw(text)
