"""The result of `lexis.cox`."""

from collections.abc import Callable

from lexis.errors import count
from lexis.formula.parsing import Formula
from lexis.models.estimates import Estimates
from lexis.models.fit import Fit
from lexis.models.model import Model
from lexis.models.report import describe_usage
from lexis.models.step_hazard import StepHazard
from lexis.models.store import Usage

_READ = {
    "start": "at the start of each piece",
    "mid": "within each piece",
    "event": "at each event time",
    "anchored": "at each event time",
    "centre": "at the centres of the bands of an automatic split",
}


class CoxFit(Fit):
    """A fitted Cox model; see `Fit` for what it offers. Its curves are step functions."""

    _title = "Cox model"
    _hazard: StepHazard

    def __init__(
        self,
        refit: Callable[[Formula], Fit],
        model: Model,
        estimates: Estimates,
        usage: Usage,
        notes: list[str],
    ) -> None:
        super().__init__(refit, StepHazard(model, estimates), notes)
        self._usage = usage

    def _method(self) -> dict[str, str]:
        times, reading = self._hazard.risk_times, self._hazard.reading
        rule = "Efron" if self._model.efron else "Breslow"
        lines = {
            "Baseline": f"on {times.scale}, {count(len(times.times), 'event time')}, {rule} ties"
        }
        if times.strata:
            names = ", ".join(factor.name for factor in times.strata)
            lines["Strata"] = f"{len(times.cells):,}, by {names}"
        if reading.rules:
            lines["Time"] = "; ".join(
                f"{s} read {_READ[rule]}" for s, rule in reading.rules.items()
            )
        if reading.at_each_event or self._usage.batches:
            lines["Method"] = describe_usage(self._usage, "row")
        return lines
