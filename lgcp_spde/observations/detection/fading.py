"""Events whose chance of detection falls with a covariate, such as their age."""

from collections.abc import Mapping
from copy import copy
from functools import partial

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Tree, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.block import Block
from lgcp_spde.core.effect import Effect
from lgcp_spde.core.findings import Curve, Picture
from lgcp_spde.core.points import Integrand, Sites, Total
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window
from lgcp_spde.mean.rule import refine_for_mean
from lgcp_spde.mean.variables import Variable
from lgcp_spde.observations.detection.detection import Detection
from lgcp_spde.observations.events import Events
from lgcp_spde.parameters.priors import Setting

_LEAST_STEPS = 12
DETECTION = Picture("Detection", "The chance of seeing an event.", "detection")


def detection_curve(detection: Detection, reach: float, draws: Values) -> Curve:
    distances = np.linspace(0, reach, 200)
    chances = np.exp(np.atleast_2d(detection.log_chance(distances, draws)))
    band = np.quantile(chances, [0.025, 0.5, 0.975], axis=0)
    return Curve("Detection", detection.distance, "chance of detection", "median", distances, *band)


class FadingEvents(Events):
    """The intensity of what is detected is λ g(d), where d is the `variable`, up to `reach`."""

    pointwise = True
    pictures = (DETECTION,)

    def __init__(self, detection: Detection, variable: Variable, reach: float) -> None:
        self.detection = detection
        self.variable = variable
        self.reach = reach
        self.parameters = detection.parameters(reach)

    @classmethod
    def of(cls, detection: Detection, variable: Variable) -> "FadingEvents":
        distances = variable(*variable.probes)
        if distances.min() < 0 or not np.ptp(distances):
            raise InputError(
                f"{detection.distance!r} runs from {distances.min():.3g} to {distances.max():.3g}. "
                "It must vary, and be 0 where detection is certain, and above 0 elsewhere."
            )
        return cls(detection, variable, float(distances.max()))

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.variable,)

    def log_seen(self, places: Floats, times: Floats, values: Values) -> Numbers:
        return self.detection.log_chance(self.variable(places, times), values)

    def rule(self, process: Process, catalogue: Catalogue, at_nodes: bool) -> Quadrature:
        """g may fall steeply where d is linear, so a d that changes gets steps enough."""
        rule = super().rule(process, catalogue, at_nodes)
        while not self.variable.steady and len(rule.steps) < _LEAST_STEPS and not rule.timeless:
            rule = rule.halved(in_space=False, in_time=True)
        events = catalogue.places, catalogue.times
        return refine_for_mean(rule, self.variable, self.variable.probes, events)

    def blocks(
        self, catalogue: Catalogue, points: Sites | Total, integrand: Integrand
    ) -> list[Block]:
        variable = self.variable
        on_grid = variable(*variable.on_grid(integrand.places, integrand.times))
        rows = len(integrand.places) if variable.steady or not variable.uniform else 1
        distances = on_grid.reshape(rows, -1), variable(catalogue.places, catalogue.times)
        blocks = super().blocks(catalogue, points, integrand)
        return [
            block._replace(shift=partial(self.detection.log_chance, own))
            for block, own in zip(blocks, distances, strict=True)
        ]

    def during(self, window: Window) -> "FadingEvents":
        other = copy(self)
        other.variable = self.variable.during(window)
        return other

    def curves(self, draws: Values) -> list[Curve]:
        return [detection_curve(self.detection, self.reach, draws)]

    def legend(self, window: Window, effect: Effect) -> list[str]:
        return [*super().legend(window, effect), self.detection._in_words]

    def saved(self) -> Tree:
        own = {"function": self.detection.function, "distance": self.detection.distance}
        return own | {"variable": self.variable, "reach": self.reach}

    @classmethod
    def restored(
        cls, saved: Tree, window: Window, settings: Mapping[str, Setting]
    ) -> "FadingEvents":
        detection = Detection(saved["function"], saved["distance"], **settings)  # type: ignore[arg-type]
        return cls(detection, saved["variable"], saved["reach"])
