"""Is a rare cancer more common near an incinerator? Simulated, in the manner of Chorley-Ribble.

People live in towns, so cases cluster whatever the incinerator does. A common cancer that it does
not cause shows where they live. Among cases and those controls together, the chance of being a
case then depends on the distance alone, and the towns drop out.
"""

import numpy as np
import shapely

import lgcp_spde as ls

window = ls.Window(shapely.box(0, 0, 20, 20))  # km
source = 8.0, 7.0


def nearness(x, y):
    """1 at the incinerator, and under 0.02 beyond 3 km."""
    return np.exp(-((x - source[0]) ** 2 + (y - source[1]) ** 2) / 1.5**2)


def log_people(x, y):
    towns = (9, 8, 2.0), (14, 14, 1.5), (5, 15, 1.0)
    return np.log(
        0.05 + sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * s**2)) for a, b, s in towns)
    )


covariates = {"near": nearness}
diagnosis = ls.Marks("cancer", "categorical", "1 + near", levels=["lung", "larynx"])
world = ls.Model(window, covariates=covariates, offset=log_people, marks=diagnosis)
truth = {"Intercept": 3.0, "marks[larynx].Intercept": -2.5, "marks[larynx].near": np.log(4)}
patients = world.simulate(truth, seed=0)

# The analyst does not know where people live, and a field stands in for that.
field = ls.Matern(ls.build_mesh(window, max_edge=1.5))
fit = ls.Model(window, covariates=covariates, field=field, marks=diagnosis).fit(patients)
risk = np.exp(fit.summary().loc["marks[larynx].near", ["q025", "q500", "q975"]])
print("Relative risk at the source, truly 4: {1:.1f} (95%: {0:.1f} to {2:.1f})".format(*risk))

# The cases alone blame the incinerator for the town beside it.
cases = patients[patients["cancer"] == "larynx"]
naive = ls.Model(window, "1 + near", covariates=covariates).fit(cases)
print(f"From the cases alone: {np.exp(naive.summary().loc['near', 'q500']):.0f}")
