"""Runs the Python blocks of a Markdown page: python tests/manual.py PAGE

A text block straight after a Python block that prints is checked as that block's output.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)


def run_page(path):
    text, names = Path(path).read_text(encoding="utf-8"), {"__name__": "page"}
    for block in BLOCK.finditer(text):
        line = text.count("\n", 0, block.start(1))
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            exec(compile("\n" * line + block[1], str(path), "exec"), names)
        if block[2] is not None and printed.getvalue():
            shown = printed.getvalue()
            assert shown.split() == block[2].split(), f"{path}:{line} prints:\n{shown}"


if __name__ == "__main__":
    run_page(sys.argv[1])
