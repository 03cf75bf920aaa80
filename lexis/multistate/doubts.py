"""Signs in a fit's own records that a variable does not behave as the model would take it to."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.errors import DataError, DataWarning, listing, warn
from lexis.models.records import Records
from lexis.multistate.rates import Rate
from lexis.multistate.structure import Structure

_MOST_ENTRIES = 5000
_FEWEST_TO_JUDGE = 10


def check_variables(structure: Structure) -> None:
    for fit in structure.fits:
        if not fit._cohort.is_table and (names := set().union(*fit._cohort.held.map(_changing))):
            warn(
                f"In the fit {fit.formula!r}, {listing(sorted(names))} changes during follow-up, "
                "but a multistate model holds covariates at the profile's values. Write what "
                "changes with the state or with time in terms of lex_from or a timescale.",
                DataWarning,
            )
    for rate in structure.rates:
        arrivals = [r.origin for r in structure.rates if r.target == rate.origin]
        if arrivals and not rate.fit._cohort.is_table:
            entries = _entries(structure, rate)
            earlier = set(arrivals) - set(structure.reachable(rate.origin))
            _check_scales(structure, rate, entries if earlier else entries[:0], arrivals)
            _check_covariates(structure, rate, entries)


def _check_scales(
    structure: Structure, rate: Rate, entries: pd.DataFrame, arrivals: list[int]
) -> None:
    """Refuse to run a time since an event as if it were an ordinary clock."""
    cohort, state = rate.fit._cohort, rate.pair[0]
    for scale in rate.hazard.scales:
        if scale in structure.restarts:
            continue
        absent = cohort.origins[scale].absent_in
        begins_here = state not in absent and any(structure.states[a] in absent for a in arrivals)
        at_zero = len(entries) >= _FEWEST_TO_JUDGE and (entries[scale].abs() <= cohort.tolerance)
        if begins_here or np.all(at_zero):
            raise DataError(
                f"The rate of {rate.name} depends on {scale!r}, which seems to count time since "
                f"entering {state!r}. If it does, pass scale_starts={{{scale!r}: {state!r}}}; if "
                f"no transition starts it, pass scale_starts={{{scale!r}: []}}."
            )


def _check_covariates(structure: Structure, rate: Rate, entries: pd.DataFrame) -> None:
    cohort, state = rate.fit._cohort, rate.pair[0]
    clocks = [s for s in cohort.timescales if rate.origin not in structure.restarts.get(s, ())]
    # Those who were in the state from the outset have a baseline age equal to their age at entry.
    entered = entries[~(entries[clocks].abs() <= cohort.tolerance).any(axis=1)]
    for name in rate.hazard.variables:
        if name not in (*cohort.timescales, "lex_from", "lex_to"):
            for clock in clocks:
                if _follows(entered[name], entered[clock]):
                    warn(
                        f"In the fit of {rate.name}, {name!r} seems to encode the time of entering "
                        f"{state!r} on {clock!r}. It would stay at the profile's value whenever "
                        "that happens, which is wrong unless people start there. Write it with "
                        f"timescales, as in I({clock} - since(time_in_state)).",
                        DataWarning,
                    )
                    break


def _follows(values: pd.Series, time: pd.Series) -> bool:
    """Whether the values only rise or only fall with time, or are bands of it."""
    values = values[time.notna()].iloc[np.argsort(time.dropna().to_numpy(), kind="stable")]
    if not len(values) or len(values) - values.value_counts().max() < _FEWEST_TO_JUDGE:
        return False
    if time.nunique() < 2:
        return False
    rank = pd.factorize(values, sort=values.dtype.kind in "iuf")[0]
    return bool(np.abs(np.diff(rank)).sum() <= 1.1 * np.ptp(rank))


def _entries(structure: Structure, rate: Rate) -> pd.DataFrame:
    """The first record of persons in the rate's state of origin, as far as they can be told."""
    cohort = rate.fit._cohort
    alone = len({origin for origin, _ in cohort.transitions}) == 1
    marks = sorted(structure.restarted_by(rate.origin) & set(cohort.timescales))
    task = partial(_first_records, state=rate.pair[0], alone=alone, marks=marks)
    return pd.concat(cohort.held.map(task), ignore_index=True)


def _first_records(records: Records, state: Hashable, alone: bool, marks: list[str]) -> Any:
    inside = np.full(len(records), alone)
    if "lex_from" in records.covariates:
        inside = np.asarray(records.covariates["lex_from"] == state)
    elif marks and not alone:
        inside = records.start[marks[0]] == 0
    records = records[np.flatnonzero(inside)]
    person = pd.factorize(records.person)[0]
    records, person = records[person < _MOST_ENTRIES], person[person < _MOST_ENTRIES]
    order = np.lexsort((next(iter(records.start.values())), person))
    return pd.DataFrame(records[order[np.diff(person[order], prepend=-1) > 0]].at_entry())


def _changing(records: Records) -> set[str]:
    """The covariates that take several values in one person."""
    person = pd.factorize(records.person)[0]
    some_row = np.empty(person.max(initial=-1) + 1, dtype=np.intp)
    some_row[person] = np.arange(len(person))
    found = set()
    for name, values in records.covariates.items():
        codes = values.codes if isinstance(values, pd.Categorical) else values
        other = codes[some_row[person]]
        if name not in ("lex_from", "lex_to") and ((codes != other) & ~pd.isna(codes)).any():
            found.add(name)
    return found
