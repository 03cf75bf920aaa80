import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.integrate import quad

import lexis
from lexis import LexisError
from lexis.actuarial import crude_rates, graduate_by_formula, life_table
from lexis.errors import DataWarning, PredictionWarning
from tests.actuarial.experiences import experience, gompertz

HALVES = pd.DataFrame({"age": [70, 71], "q": 0.5})


def test_by_hand():
    table = life_table(pd.DataFrame({"age": [100, 98, 99], "q": [1, 0.2, 0.5]}), radix=10)
    wanted = [
        [98, 0.2, 0.8, 10, 2, 1.7, 1.2],
        [99, 0.5, 0.5, 8, 4, 1.0, 0.5],
        [100, 1.0, 0.0, 4, 4, 0.5, 0.0],
    ]
    assert_allclose(table, wanted)


def test_tails():
    with pytest.warns(PredictionWarning, match=r"25% .* beyond the last row \(age=71\)"):
        assert_allclose(life_table(HALVES)[["e", "e_curtate"]], [[1.5, 1]] * 2)
    temporary = life_table(HALVES, tail="none")
    assert_allclose(temporary[["e", "e_curtate"]], [[1.125, 0.75], [0.75, 0.5]])


@pytest.mark.parametrize(("birthday", "first"), [("last", 60), ("nearest", 59.5), ("next", 59)])
def test_a_graduated_law_gives_its_own_expectation_of_life(birthday, first):
    fit = graduate_by_formula(experience(gompertz, birthday=birthday))
    table = life_table(fit.rates(range(60, 131)))
    exact = quad(lambda x: np.exp((gompertz(first) - gompertz(x)) / 0.09), first, 150)[0]
    assert table.age[0] == first
    assert_allclose(table.e[0], exact, atol=0.005)
    assert_frame_equal(life_table(fit, tail="none"), life_table(fit.rates(), tail="none"))


def test_crude_q_or_mu():
    crude = crude_rates(experience(gompertz, seed=1, birthday="nearest"))
    by_q, by_mu = (life_table(crude, use=use, tail="none") for use in (None, "mu"))
    assert_allclose(by_q[["age", "q"]], crude[["q_age", "q"]])
    assert_allclose(by_mu[["age", "p"]], np.column_stack([crude.q_age, np.exp(-crude.mu)]))


def test_published_rates_by_group():
    us = lexis.datasets.load("us_mortality").query("year == 2010")
    table = life_table(us, by="sex")
    for sex, rates in us.groupby("sex"):
        survivors = np.exp(-rates.sort_values("age").rate.cumsum())
        assert_allclose(table[table.sex == sex].e.iloc[0], survivors.sum() + 0.5, atol=0.001)


def test_an_early_q_of_1_is_pointed_out():
    with pytest.warns(PredictionWarning, match="q is 1 at age=70"):
        assert life_table(HALVES.assign(q=[1, 0.5])).l.tolist() == [100_000, 0]


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (HALVES.assign(age=[70, 72]), r"not one year older in 1 cell \(age=70\)"),
        (HALVES.assign(age=70), r"several rows for 1 cell \(age=70\)"),
        (HALVES.assign(q=[0.5, 12]), r"above 1 in 1 cell \(age=71\)"),
        (HALVES.assign(q=[0.5, 0]), "would live for ever"),
        (HALVES.rename(columns={"q": "qx"}), "one of 'q', 'mu' or 'rate'"),
    ],
)
def test_bad_rates(rates, message):
    with pytest.raises(LexisError, match=message):
        life_table(rates)


def test_rates_per_1000_are_pointed_out():
    with pytest.warns(DataWarning, match="median 'rate' of 11 .*per 1,000"):
        life_table(pd.DataFrame({"age": [60, 61, 62], "rate": [10, 11, 12]}))
