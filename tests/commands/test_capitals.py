"""The commands on tables as they are saved."""

import numpy as np
import pandas as pd
import pytest

import lgcp_spde as ls
from lgcp_spde.cli import main


def test_flags_find_columns_in_capitals_and_a_response_keeps_absences(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((40, 3)), columns=["X", "Y", "DEPTH"])
    table["INDIVIDUALCOUNT"] = np.arange(40) % 4
    table["OCCURRENCESTATUS"] = np.where(table["INDIVIDUALCOUNT"], "PRESENT", "ABSENT")
    table.to_csv(tmp_path / "a.csv", index=False)
    flags = "--response individualCount,poisson --mean 1+center(depth) --no-field --no-report"
    main(["fit", str(tmp_path / "a.csv"), "--out", str(tmp_path / "o"), *flags.split()])
    summary = ls.load(tmp_path / "o/fit.lgcp").summary()
    assert summary.loc["Intercept", "mean"] == pytest.approx(np.log(1.5), abs=0.05)
    assert "center(depth)" in summary.index
