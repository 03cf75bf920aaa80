import re
from pathlib import Path

import numpy as np
import pytest

from lexis.cli.help_text import PURPOSES


def test_demo_prints_the_published_ratios_and_their_largest_differences(command):
    text = command.output("demo")
    assert "228 patients, 165 deaths, 69,593 days" in text
    assert "20,022 pieces" in text
    table = np.array(re.findall(r"\b[01]\.\d{7}\b", text), dtype=float).reshape(6, 3)
    published = [1.0171584, 0.9989388, 1.0357104, 0.5989574, 0.4313720, 0.8316487]
    assert table[:, 0].tolist() == table[:, 1].tolist() == published
    # The limits are those of R's glm run to convergence (epsilon = 1e-14).
    spline = [1.0161894, 0.9980317, 1.0346776, 0.5998287, 0.4319814, 0.8328936]
    assert table[:, 2].tolist() == spline
    gaps = dict(re.findall(r"Cox against (\S+) +(\S+)", text))
    assert float(gaps["Poisson-factor"]) < 1e-8
    assert float(gaps["Poisson-spline"]) == round(np.abs(table[:, 2] - table[:, 0]).max(), 4)
    assert Path("lexis-demo.png").read_bytes().startswith(b"\x89PNG")
    assert not Path("lexis-lung.csv").exists()


def examples(text):
    return re.findall(r"^ *lexis (.*)", text.replace("\\\n", ""), re.MULTILINE)


def test_every_example_in_the_help_runs(command):
    for name in ["", *PURPOSES]:
        lines = examples(command.output(f"{name} --help"))
        assert any(line.startswith(name) for line in lines)
        for line in lines:
            assert command.output(line)
    assert Path("lung.pdf").read_bytes().startswith(b"%PDF")


def test_every_example_in_the_manual_runs(command):
    page = Path(__file__).parents[2] / "docs" / "command-line.md"
    if not page.exists():
        pytest.skip("the tests were copied without the manual")
    blocks = re.findall(r"```text\n(lexis .*?)```", page.read_text("utf-8"), re.DOTALL)
    lines = examples("".join(blocks))
    assert len(lines) > 5
    for line in lines:
        assert command.output(line)
