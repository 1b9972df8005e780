"""`make examples`: run the examples of the manual, and store what they print and draw.

A `text` block that follows a `python` block is that block's output, and an image that follows
either is the figure that it draws.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<text>.*?)^```\n)?"
    r"(?P<figure>\n!\[[^\]]*\]\((?P<path>[^)]*)\))?",
    re.S | re.M,
)
CLOCK = re.compile(r"\w{3}, \d\d \w{3} \d{4}|\d\d:\d\d:\d\d")


def refreshed(page: Path, *, save_figures: bool = False) -> str:
    """The page with the real output of its examples."""
    names: dict[str, object] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        if example["figure"] and not plt.get_fignums():
            raise AssertionError(f"{page.name}: no figure is drawn for {example['path']}")
        if example["figure"] and save_figures:
            plt.gcf().savefig(page.parent / example["path"], dpi=110)
        plt.close("all")
        if example["text"] is None:
            return example[0]
        lines = [line.rstrip() + "\n" for line in printed.getvalue().strip("\n").splitlines()]
        if CLOCK.sub("", "".join(lines)) == CLOCK.sub("", example["text"]):
            return example[0]
        start, end = (place - example.start() for place in example.span("text"))
        return example[0][:start] + "".join(lines) + example[0][end:]

    text = page.read_text()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        return EXAMPLE.sub(run, text)


if __name__ == "__main__":
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        chosen.write_text(refreshed(chosen, save_figures=True))
