import io
import shlex
from typing import NamedTuple

import pytest
from pyarrow import csv

import lexis
from lexis.cli import example_data, main

LUNG = "lung.csv --exit tfe=time --exit-state status --states 1=Alive 2=Dead"
COHORT = (
    "cohort.csv --entry entered --exit left --birth born --exit-state status --entry-state Alive"
)


class Result(NamedTuple):
    status: int
    out: str
    err: str


class Command:
    """Runs the command in this process. LUNG and COHORT stand for a file with its flags."""

    def __init__(self, capture):
        self._capture = capture

    @staticmethod
    def words(line):
        return shlex.split(line.replace("LUNG", LUNG).replace("COHORT", COHORT))

    def __call__(self, line):
        status = main(self.words(line))
        return Result(status, *self._capture.readouterr())

    def output(self, line):
        result = self(line)
        assert (result.status, result.err) == (0, "")
        return result.out

    def table(self, line):
        # Unlike pandas 2, Arrow reads floats back to the last bit.
        return csv.read_csv(io.BytesIO(self.output(line).encode())).to_pandas()

    def error(self, line):
        result = self(line)
        assert result.status in (1, 2)
        assert result.out == ""
        (message,) = result.err.splitlines()
        assert message.startswith("lexis: error: ")
        return message


@pytest.fixture(scope="session")
def files():
    tables = {"lung.csv": example_data.lung(), "cohort.csv": example_data.cohort()}
    return {name: table.to_csv(index=False) for name, table in tables.items()}


@pytest.fixture(scope="session")
def cohort():
    return lexis.Lexis.from_dates(
        example_data.cohort(),
        entry="entered",
        exit="left",
        birth="born",
        exit_state="status",
        entry_state="Alive",
    )


@pytest.fixture
def command(files, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    return Command(capsys)
