"""Run the manual's commands that draw a figure which it shows, into docs/figures."""

import re
import shlex
import tempfile
from contextlib import chdir
from pathlib import Path

from eccf_cli.cli.main import run

DOCS = Path(__file__).absolute().parent


def main() -> None:
    text = "".join(page.read_text() for page in (DOCS.parent / "README.md", *DOCS.glob("*.md")))
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("sample_data").symlink_to(DOCS.parent / "sample_data")
        for line in re.findall(r"^\$ eccf (.* --plot .*)", text.replace("\\\n", " "), re.M):
            words = shlex.split(line)
            place = words.index("--plot") + 1
            if f"figures/{words[place]}" in text:
                words[place] = str(DOCS / "figures" / words[place])
                if run([*words, "-q", "-o", "table.tsv"]):
                    raise SystemExit(f"This failed: eccf {line}")


if __name__ == "__main__":
    main()
