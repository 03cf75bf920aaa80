"""Time as a factor: a term with C(scale) whose levels are profiled out, never made into dummies."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from lexis.errors import TooLargeError
from lexis.followup.pieces import Pieces
from lexis.formula.design import margins
from lexis.formula.factors import Factor
from lexis.formula.parsing import Term
from lexis.formula.terms import Band
from lexis.formula.variables import Columns
from lexis.models.inputs.records import Records
from lexis.models.inputs.vocabulary import cell_codes, factor_at
from lexis.numerics.arrays import Ints

MOST_LEVELS = 50_000_000


def absorbable_term(terms: Iterable[Term], factors: Mapping[str, Factor]) -> Term | None:
    """The first C(scale) main effect, or else C(scale):stratum if no margin of it is a term."""
    terms = sorted(terms, key=len)
    present = {frozenset(term) for term in terms}
    for term in terms:
        timed = any(factors[name].learned.own_bands for name in term)
        categorical = not any(factors[name].width for name in term)
        if timed and categorical and present.isdisjoint(map(frozenset, margins(term)[:-1])):
            return term
    return None


@dataclass(frozen=True)
class TimeFactor:
    """The levels are numbered with the bands of `time` running fastest, within the `strata`."""

    term: Term
    time: Factor
    strata: list[Factor]

    @classmethod
    def of(cls, term: Term, factors: Mapping[str, Factor]) -> "TimeFactor":
        time = next(factors[name] for name in term if factors[name].learned.own_bands)
        made = cls(term, time, [factors[name] for name in term if name != time.name])
        if made.size > MOST_LEVELS:
            raise TooLargeError(
                f"The term {':'.join(term)} has {made.size:,} levels. Split more coarsely, "
                "or use lexis.cox with strata=."
            )
        return made

    @property
    def factors(self) -> list[Factor]:
        return [self.time, *self.strata]

    @property
    def scale(self) -> str:
        return self.time.columns[0]

    @property
    def band(self) -> Band:
        assert self.time.learned.band is not None
        return self.time.learned.band

    @property
    def sizes(self) -> list[int]:
        return [len(factor.found) for factor in self.factors]

    @property
    def size(self) -> int:
        return prod(self.sizes)

    def at(self, records: Records, points: Pieces) -> Ints:
        return cell_codes([factor_at(f, records, points) for f in self.factors], self.sizes)

    def of_profiles(self, columns: Columns) -> Ints:
        """Each row's level, or -1 in a band that had no follow-up."""
        band = self.time.codes(columns)
        codes = [band, *(np.asarray(factor(columns), dtype=np.intp) for factor in self.strata)]
        return np.where(band < 0, -1, cell_codes(codes, self.sizes))

    def names(self, levels: Ints) -> list[str]:
        codes = np.unravel_index(levels, self.sizes, order="F")
        labels = {
            factor.name: [f"{factor.name}[{level}]" for level in factor.levels[each].tolist()]
            for factor, each in zip(self.factors, codes, strict=True)
        }
        return [":".join(parts) for parts in zip(*(labels[n] for n in self.term), strict=True)]
