"""The signs of the loadings. The objective has a peak for each pattern of them, since a field can
change sign together with its loadings, and no climb crosses from one peak to another."""

from itertools import combinations

from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.hyper.objective import Objective

_FEW = 4  # loadings on one field, for which every pattern is tried: 15 evaluations
_GAIN = 0.01  # in the objective; less is a tie, as for a loading of about 0


def best_signs(objective: Objective, point: Evaluation) -> Evaluation:
    """The highest point that changes of sign lead to. It is `point` itself if none gains."""
    for entries in _loadings_by_field(objective.coordinates):
        while True:
            best = point
            for flipped in _flips(entries):
                z = point.z.copy()
                z[list(flipped)] *= -1
                other = objective(z, point)
                if other and other.value > best.value + _GAIN:
                    best = other
            settled = best is point or len(entries) <= _FEW
            point = best
            if settled:
                break
    return point


def _loadings_by_field(coordinates: Coordinates) -> list[list[int]]:
    """The entries of z that are loadings, for each shared field."""
    entries: dict[str, list[int]] = {}
    for part in coordinates.problem.spec.parts:
        for field, loading in zip(part.loadings.fields, part.loadings.parameters, strict=True):
            if loading.prior:
                entries.setdefault(field, []).append(coordinates.names.index(loading.name))
    return list(entries.values())


def _flips(entries: list[int]) -> list[tuple[int, ...]]:
    """Among many, each alone and all together. Followers that agree with each other but not with
    the field's owner gain only by changing together."""
    sizes = range(1, len(entries) + 1) if len(entries) <= _FEW else (1, len(entries))
    return [flipped for size in sizes for flipped in combinations(entries, size)]
