"""Survival in a simulated trial, with a Weibull hazard, censoring and two covariates."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lgcp_spde as ls

rng = np.random.default_rng(0)
patients = pd.DataFrame(
    {"age": rng.normal(60, 10, 600), "arm": rng.choice(["drug", "placebo"], 600)}
)
patients["end"] = rng.uniform(2, 5, 600)  # years of follow-up

window = ls.Window(None, time=(0, 5), sequences=patients, first_event=True)
model = ls.Model(window, mean="1 + age + arm + np.log(t)")
truth = {"Intercept": -4.0, "age": 0.03, "arm[T.placebo]": 0.6, "np.log(t)": 0.5}
deaths = model.simulate(truth, seed=0)  # columns sequence and t
fit = model.fit(deaths)
print(fit)

new = pd.DataFrame({"sequence": ["drug", "placebo"], "arm": ["drug", "placebo"], "age": 60})
for arm, curve in fit.hazard(np.linspace(0, 5, 51), sequences=new).groupby("sequence"):
    plt.plot(curve["t"], curve["survival"], label=arm)
    plt.fill_between(curve["t"], curve["survival_q025"], curve["survival_q975"], alpha=0.25)
plt.gca().set(xlabel="years", ylabel="survival at age 60")
plt.legend()
plt.savefig("survival.png")
