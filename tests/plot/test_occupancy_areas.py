import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from lexis.plot.occupancy_areas import occupancy
from tests.multistate.examples import illness_death, smooth_fits


@pytest.fixture(scope="module")
def model():
    return lexis.Multistate(smooth_fits("tfe + age"))


def test_the_areas_are_stacked_in_the_order_given(model):
    table = model.occupancy({"age": 60}, [2000, 0, 1000])
    ax = occupancy(table, order=["Dead", "Ill"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Ill", "Dead"]
    tops = [area.get_paths()[0].vertices[:, 1].max() for area in ax.collections]
    assert_allclose(tops, [table.estimate[2], 1 - table.estimate[0]])


def test_aalen_johansen_is_drawn_too():
    ax = occupancy(lexis.aalen_johansen(illness_death(), timescale="tfe"))
    assert len(ax.collections) == 3


def test_curves_draws_a_line_for_each_state_and_profile(model):
    assert len(lexis.plot.curves(model.occupancy({"age": [50, 60]}, [0, 900])).lines) == 6


def test_what_cannot_be_stacked_is_refused(model):
    with pytest.raises(LexisError, match="several curves for each state, by 'age'"):
        occupancy(model.occupancy({"age": [50, 60]}, [0, 900]))
    with pytest.raises(LexisError, match="Only probabilities"):
        occupancy(model.time_in_state({"age": 50}, [0, 900]))
    with pytest.raises(LexisError, match="more than 1"):
        occupancy(
            model.occupancy({"age": 50}, [0, 900], states={"a": "Well", "b": ["Well", "Ill"]})
        )
    with pytest.raises(LexisError, match="Unknown state 'Sick'"):
        occupancy(model.occupancy({"age": 50}, [0, 900]), order=["Sick"])


@pytest.mark.parametrize(("order", "dead"), [(None, 2), (["Dead", "Ill"], 0)])
def test_death_after_illness_is_grey_in_any_order(model, order, dead):
    ax = occupancy(model.occupancy({"age": 60}, [0, 900]), order=order)
    greys = [len(set(area.get_facecolor()[0][:3])) == 1 for area in ax.collections]
    assert greys == [position == dead for position in range(len(greys))]
