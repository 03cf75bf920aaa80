import pandas as pd
import pytest

import lexis
from lexis.distributed import Lexis
from lexis.errors import DataError
from tests.distributed.examples import assert_same_records, parted, with_warnings

ARGUMENTS = {"entry": "start", "exit": "stop", "exit_state": "end"}


def both(table, *edges, **more):
    table, arguments = pd.DataFrame(table).assign(end=0), ARGUMENTS | more
    spread = Lexis.from_dates(parted(table, *edges), **arguments)
    return lexis.Lexis.from_dates(table, **arguments), spread


@pytest.mark.parametrize(
    "columns",
    [
        {"start": ["01/02/2000", "03/04/2000", "13/02/2000"]},
        {"start": ["01/02/2000", "03/04/2000", "02/13/2000"]},
        {"start": ["01/02/2000", "03/04/2000", "2000-01-01"], "seen": [None, None, "02/13/1990"]},
        {"start": [1999.5, 2000.25, 2001.0]},
        {"start": [20000102, 20000304, 20011231]},
        {"start": [1022000, 3042000, 13022000]},
        # The 20th of January 1012, or the 10th of December 2001, but for the last.
        {"start": ["10122001", "10122001", "13122001"]},
        {"start": pd.to_datetime(["2000-01-01", "2000-06-01", "2001-01-01"])},
        # Midnights are days, unless some other cell has a time.
        {"start": ["2000-01-01T00:00+02:00", "2000-01-02T00:00+02:00", "2000-01-01T10:00+02:00"]},
    ],
)
def test_cells_are_read_as_in_the_whole_table(columns):
    assert_same_records(*both(columns | {"stop": "2010-01-01"}, 1, 1, 2))


def test_one_date_for_all_follows_the_tables_order():
    table = {"start": ["01/02/2000", "02/13/2000"], "born": [1950.5, 1960.0]}
    assert_same_records(
        *both(table, 1, exit="03/04/2005", birth="born", origins={"d": "05/06/1999"})
    )


def test_tfe_counts_from_a_first_entry_in_another_partition(cluster):
    table = {
        "who": ["a", "b", "b", "a"],
        "start": ["2004-01-01", "2000-01-01", "2002-01-01", "2000-01-01"],
        "stop": ["2005-01-01", "2001-01-01", "2003-01-01", "2004-01-01"],
        "dur": ["1990-01-01", None, None, "1990-01-01"],
    }
    memory, spread = both(table, 2, id="who", origins={"dur": "dur"})
    assert_same_records(memory, spread)
    assert spread.compute().data.tfe[0] == 4


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (["13/02/2000", "02/13/2000"], "mix two orders"),
        (["01/02/2000", "03/04/2000"], "No date in the table shows"),
        (["2000-01-01", "2000-02-31"], r"is not a date: '2000-02-31' in 1 row \(1\)"),
        (["2000-01-01", "9999-12-31"], r"placeholders for dates: '9999-12-31' in 1 row \(1\)"),
        ([20000131, 31012000], r"'31012000' in 1 row \(1\)"),
        ([20000131, 1999], r"not a date or a decimal year: '1999' in 1 row \(1\)"),
        (["2011-01-01", "2012-01-01"], r"is before entry .* in 2 rows \(0, 1\)"),
    ],
)
def test_dates_that_the_whole_table_would_refuse(start, message):
    table = pd.DataFrame({"start": start, "stop": "2010-01-01", "end": 0})
    for make, data in ((lexis.Lexis, table), (Lexis, parted(table, 1))):
        with pytest.raises(DataError, match=message):
            make.from_dates(data, **ARGUMENTS)


@pytest.mark.parametrize(("neighbours", "warned"), [(1, 2), (9, 0)])
def test_placeholders_stand_out_in_the_whole_table_or_not_at_all(neighbours, warned):
    born = ["1900-01-01"] * 20 + ["1900-01-02"] * neighbours + ["1950-01-01"]
    table = {"born": born, "start": "2000-01-01", "stop": "2001-01-01"}
    _, messages = with_warnings(lambda: both(table, 10, 20, birth="born"))
    assert len(messages) == warned
    assert messages[:1] == messages[1:]


@pytest.mark.parametrize(
    ("columns", "events", "warned"),
    [
        # Local midnights stay days, whatever the other event's dates hold.
        (
            {"a": "2003-01-01T10:30+02:00", "b": "2005-01-01T00:00+02:00"},
            {"A": "a", "B": "b"},
            0,
        ),
        ({"seen": ["01/02/2003", "13/02/2003", None]}, {"A": "03/04/2005"}, 0),
        ({"a": ["2003-01-01", "1900-01-01", "2004-01-01"]}, {"A": "a"}, 1),
    ],
)
def test_the_dates_of_a_cut_are_read_as_in_memory(columns, events, warned):
    table = pd.DataFrame({"start": ["2000-01-01"] * 3, "stop": "2010-01-01", "end": 1, **columns})
    arguments = ARGUMENTS | {"states": {0: "Well", 1: "Dead"}, "entry_state": "Well"}
    memory = lexis.Lexis.from_dates(table, **arguments)
    spread = Lexis.from_dates(parted(table, 0, 2), **arguments)
    memory, expected = with_warnings(lambda: memory.cut(events, "per"))
    spread, messages = with_warnings(lambda: spread.cut(events, "per").persist())
    assert_same_records(memory, spread)
    assert messages == expected
    assert sum("placeholders" in message for message in messages) == warned
