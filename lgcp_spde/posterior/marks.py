"""What marks that have a model of their own add to the tables of the intensity."""

from typing import Any

import pandas as pd

from lgcp_spde.assembly.marks import as_responses
from lgcp_spde.core.draws import Draws
from lgcp_spde.data.marks import Marks
from lgcp_spde.geometry.columns import as_table, coordinates
from lgcp_spde.posterior.forecasting.scoring import scorer_of
from lgcp_spde.posterior.prediction import ENDINGS, predict
from lgcp_spde.posterior.views import PartPosterior


def with_predictions(
    table: pd.DataFrame, posterior: PartPosterior, draws: Draws, points: Any, grid: int, time: Any
) -> pd.DataFrame:
    """Their mean as `mark`, and their predictor as `mark_term`, if the points have the columns that
    those need."""
    part = posterior.part
    given: Any = getattr(points, "keys", tuple)()
    if all(name in given for name in part.observation.columns_used(part)):
        own = predict(posterior, draws, points, grid, time)
        for shown, name in ("mark", "response"), ("mark_term", "predictor"):
            table[[shown + k for k in ENDINGS]] = own[[name + k for k in ENDINGS]].to_numpy()
    return table


def with_score(
    table: pd.DataFrame, posterior: PartPosterior, draws: Draws, term: Marks, events: Any
) -> pd.DataFrame:
    """That of the marks of the events which the `table` scores."""
    part = posterior.part
    given = as_table(events, ["x", "y", "t"], "events", part.window)
    times = coordinates(given, True)[1]
    later = given[(times > table["start"].item()) & (times <= table["end"].item())]
    own = part.observation.score(
        scorer_of(posterior, lambda: draws), as_responses(term, later), None, "drop"
    )
    total = own["total"].item()
    table["total"] += total
    return table.assign(score=table["total"] / table["events"], mark_score=total / table["events"])
