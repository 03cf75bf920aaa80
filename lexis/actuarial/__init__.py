"""A mortality investigation: exposed to risk, crude rates, graduation and life tables."""

from lexis.actuarial.censuses import census
from lexis.actuarial.experience import from_counts
from lexis.actuarial.exposed import exposure
from lexis.actuarial.graduation import Graduation
from lexis.actuarial.laws import graduate_by_formula
from lexis.actuarial.life_tables import life_table
from lexis.actuarial.smoothing import graduate_by_spline, graduate_by_whittaker
from lexis.actuarial.standards import graduate_by_standard
from lexis.actuarial.yearly_rates import crude_rates, fitted_rates

__all__ = [
    "Graduation",
    "census",
    "crude_rates",
    "exposure",
    "fitted_rates",
    "from_counts",
    "graduate_by_formula",
    "graduate_by_spline",
    "graduate_by_standard",
    "graduate_by_whittaker",
    "life_table",
]
