from importlib import resources

import pytest

from lexis import LexisError, datasets

FOLDER = resources.files("lexis.datasets") / "data"


@pytest.mark.parametrize(
    ("name", "size", "event", "events"),
    [
        ("lung", 228, "status == 2", 165),
        ("veteran", 137, "status == 1", 128),
        ("rotterdam", 2982, "recur == 1", 1518),
        ("mgus2", 1384, "pstat == 1", 115),
        ("remission", 42, "relapse == 1", 30),
        ("psychiatric", 26, "death == 1", 14),
    ],
)
def test_published_sizes(name, size, event, events):
    table = datasets.load(name)
    assert (len(table), table.eval(event).sum()) == (size, events)
    assert datasets.describe(name).startswith(f"{size:,} ")


def test_the_mortality_table_is_a_full_grid():
    table = datasets.load("us_mortality")
    keys = table[["age", "sex", "year"]]
    assert not keys.duplicated().any()
    assert len(table) == keys.nunique().prod()
    assert (table.rate > 0).all()


def test_every_file_is_listed_and_credited():
    files = [file.name for file in FOLDER.iterdir() if file.name.endswith(".csv")]
    assert sorted(files) == sorted(f"{name}.csv" for name in datasets.names())
    for name in datasets.names():
        assert f"| {name}.csv |" in (FOLDER / "README.md").read_text()
        assert all(column.isidentifier() for column in datasets.load(name))


def test_each_load_is_a_fresh_copy():
    table = datasets.load("lung")
    table.loc[0, "time"] = -1
    assert datasets.load("lung").time[0] == 306


@pytest.mark.parametrize("function", [datasets.load, datasets.describe])
def test_unknown_name(function):
    with pytest.raises(LexisError, match="Unknown data set 'Lungs'. Did you mean 'lung'"):
        function("Lungs")
