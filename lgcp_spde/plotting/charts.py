"""Panels that are curves: the kernel, densities, profiles and residual plots."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lgcp_spde._util.rounding import chance
from lgcp_spde.core.findings import Curve

_MOST_NAMED = 20  # levels


def curve_chart(curve: Curve, ax: Any) -> None:
    """A picture that a term gives of itself."""
    ax.axhline(0, color="0.5", linewidth=0.7)
    ax.plot(curve.x, curve.middle, label=curve.label)
    ax.fill_between(curve.x, curve.low, curve.high, alpha=0.25, linewidth=0, label="95% band")
    ax.set(title=curve.title, xlabel=curve.xlabel, ylabel=curve.ylabel)
    ax.legend(frameon=False)


def effect_chart(term: str, table: pd.DataFrame, scale: str, ax: Any) -> None:
    """A curve for each value of any further variables, or for a category, a bar for each level."""
    first, *others = table.columns[: list(table).index("mean")].drop("seen", errors="ignore")
    ax.axhline(0, color="0.5", linewidth=0.7)
    if table[first].dtype.kind == "f" and table[first].nunique() > _MOST_NAMED:
        groups = table.groupby(others, sort=False, observed=True) if others else [((), table)]
        for values, part in groups:
            label = ", ".join(f"{k} = {v}" for k, v in zip(others, values, strict=True))
            ax.plot(part[first], part["mean"], label=label.replace("$", r"\$"))
            ax.fill_between(part[first], part["q025"], part["q975"], alpha=0.22, linewidth=0)
        if others and len(ax.lines) <= 9:
            ax.legend(frameon=False, fontsize="small")
        ax.set_xlabel(first, parse_math=False)
    else:
        _level_bars(table, [first, *others], ax)
    ax.set_title(term, parse_math=False)
    ax.set_ylabel(f"effect on the {scale}")


def _level_bars(table: pd.DataFrame, variables: list[str], ax: Any) -> None:
    many = len(table) > _MOST_NAMED
    table = table.sort_values("mean") if many else table
    places = np.arange(1, len(table) + 1)
    ax.vlines(
        places,
        table["q025"],
        table["q975"],
        linewidth=np.clip(100 / len(table), 0.3, 1.5),
        alpha=0.5,
    )
    ax.plot(places, table["mean"], "o", markersize=2 if many else 5)
    ax.set_xlabel(", ".join(variables) + ", in order of effect" * many, parse_math=False)
    if not many:
        labels = [", ".join(map(str, row))[:24] for row in table[variables].to_numpy()]
        slanted = {"rotation": 45, "ha": "right"} if len("".join(labels)) > 36 else {}
        ax.set_xticks(places, labels, parse_math=False, **slanted)
        ax.set_xlim(0.4, len(table) + 0.6)


def density_chart(name: str, table: pd.DataFrame, label: str, ax: Any) -> None:
    masses = np.cumsum(table["density"] * np.gradient(table["value"]))
    low, high = np.interp([0.02, 0.98], masses / masses.max(), table["value"])
    shown = table[table["value"].between(low - (high - low) / 3, high + (high - low) / 3)]
    ax.plot(shown["value"], shown["density"], label=label)
    ax.fill_between(shown["value"], shown["density"], alpha=0.2, linewidth=0)
    if table["prior"].notna().any():
        ax.plot(shown["value"], shown["prior"], "--", color="0.3", label="prior")
    ax.set_xlabel(name, parse_math=False)
    ax.set(ylabel="density", ylim=(0, 1.3 * shown["density"].max()), yticks=[])
    ax.locator_params(axis="x", nbins=5)
    ax.legend(frameon=False, loc="upper right", ncols=2)


def profile_chart(table: pd.DataFrame, ax: Any) -> None:
    name = table.columns[0]
    scores = table["log_marginal_likelihood"]
    ax.plot(table[name], scores - scores.max(), "o-")
    ax.axhline(-1.92, color="0.4", linestyle="--", linewidth=0.8, label="95% level")
    ax.set(title="Profile", xlabel=name, ylabel="log-likelihood, from its highest")
    ax.legend(frameon=False)


def rescaled_chart(gaps: pd.Series, p_value: float, ax: Any) -> None:
    """The gaps' distribution less the exponential, in Kolmogorov's band."""
    levels = np.linspace(0, 1, 401)
    reach = 1.358 / np.sqrt(len(gaps))
    shares = np.searchsorted(np.sort(-np.expm1(-gaps)), levels, "right") / len(gaps)
    ax.axhspan(-reach, reach, color="0.88", label="95% band")
    ax.plot(levels, shares - levels, label="rescaled gaps")
    top = 1.5 * max(reach, np.abs(shares - levels).max())
    ax.set_ylim(-top, top)
    ax.set(title=f"Rescaled gaps, {chance(p_value)}", xlim=(0, 1))
    ax.set(xlabel="share of gaps that should be shorter", ylabel="excess share")
    ax.legend(frameon=False, loc="upper center", ncols=2)


def quantile_chart(table: pd.DataFrame, p_value: float, ax: Any) -> None:
    scores = ndtri((np.arange(len(table)) + 0.5) / len(table))
    ax.axline((0, 0), slope=1, color="0.5", linewidth=0.7)
    ax.plot(scores, np.sort(table["residual"]), ".", markersize=3)
    ax.set(title=f"Quantile residuals, {chance(p_value)}", xlabel="normal score", ylabel="residual")


def fitted_chart(table: pd.DataFrame, p_value: float, ax: Any) -> None:
    ax.axhspan(-2, 2, color="0.88")
    ax.plot(table["expected"].rank(pct=True), table["residual"], ".", markersize=3, alpha=0.5)
    ax.set(
        title="Residuals against the fit", xlabel="rank of the expected value", ylabel="residual"
    )


def pair_chart(table: pd.DataFrame, ax: Any) -> None:
    """`table` holds one bin of lags."""
    middles = (table["distance_low"] + table["distance_high"]) / 2
    ax.fill_between(middles, table["low"], table["high"], color="0.85", label="95% of simulations")
    ax.plot(middles, table["observed"], "o-", label="observed")
    title = "Pairs of events"
    if "lag_low" in table:
        title += f", lags {table['lag_low'].iloc[0]:.3g} to {table['lag_high'].iloc[0]:.3g}"
    ax.set(title=title, xscale="log", xlabel="distance", ylabel="pairs, relative to uniform")
    ax.legend(frameon=False)


def sensitivity_chart(table: pd.DataFrame, name: str, ax: Any) -> None:
    """One estimate in each variant, against the interval of the first. "share" has no middle."""
    share = name == "share"
    low, high = (table[name + end] for end in (("_low", "_high") if share else ("_q025", "_q975")))
    rows = -np.arange(len(table))
    ax.axvspan(low.iloc[0], high.iloc[0], color="0.9", linewidth=0)
    ax.hlines(rows, low, high, linewidth=4 if share else 1.5)
    labels = table.index
    if share:
        labels = labels + ": " + table["verdict"].fillna("not fitted")
    else:
        ax.plot(table[name], rows, "o", markersize=4)
    ax.set_yticks(rows, labels, fontsize="small")
    ax.set_title("The triggered share" if share else name, parse_math=False)
    ax.set_xlabel("at least and at most" if share else "median and 95% interval")
