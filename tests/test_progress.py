import io
import sys

import pytest

import lexis
from lexis import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "quiet_for", "shown"),
    [(Terminal, 0, True), (Notebook, 0, True), (io.StringIO, 0, False), (Terminal, 3600, False)],
)
def test_slow_work_shows_a_bar_only_to_someone_watching(
    lung, monkeypatch, stream, quiet_for, shown
):
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet_for)
    monkeypatch.setattr(sys, "stderr", stream())
    lexis.poisson(lung.split(tfe=50), "tfe")
    text = sys.stderr.getvalue()
    assert ("Splitting" in text and "Fitting, pass 2" in text) if shown else text == ""
