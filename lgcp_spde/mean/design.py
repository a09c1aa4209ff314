"""The mean of the log-intensity: a formula over functions of (x, y, t), and an offset."""

import contextlib
import copy
import functools
import re
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.limits import MOST_COEFFICIENTS
from lgcp_spde._util.validation import listing
from lgcp_spde.data.rows import Rows
from lgcp_spde.geometry.cells import even_points
from lgcp_spde.geometry.sequences import check_levels
from lgcp_spde.geometry.window import Window
from lgcp_spde.mean import arithmetic, formulas, spelling, trends
from lgcp_spde.mean.covariates import (
    HOW,
    Absent,
    Covariate,
    check_callable,
    evaluate,
    refuse_missing,
)
from lgcp_spde.mean.exposure import Tilted, as_offset, raster_of
from lgcp_spde.mean.maps.layers import Layer, as_layer
from lgcp_spde.mean.width import refuse_too_wide

_PROBES = 2**14
_LARGEST_OFFSET = 700.0  # beyond which exp overflows
_FOLLOW_UP = ["end"]  # it may be the outcome itself, so it is no covariate
_LEAST_JUMP = 0.25
_MOST_CUTS = 64
_MOST_CUTS_IN_TIME = 50_000


def uses(formula: str, name: str) -> bool:
    """Whether it is a variable there: not a part of a name, a function, a keyword or a label.

    >>> [uses("log(depth) + C(zone, levels=['a'])", k) for k in ("depth", "dep", "log", "a")]
    [True, False, False, False]
    """
    name = re.escape(name)
    if re.search(rf"""`{name}`|Q\(\s*["']{name}["']""", formula):
        return True
    bare = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "", formula)
    return bool(re.search(rf"(?<![\w.]){name}(?!\w|\(|\s*=(?!=))", bare))


def _with_slack(times: pd.Series) -> tuple[float, float]:
    """The period that the probes fill."""
    slack = 1e-3 * (times.max() - times.min())
    return times.min() - slack, times.max() + slack


class UnknownVariable(InputError):
    """A formula uses a name that is no covariate."""


class FixedTerm(NamedTuple):
    """One term of a formula: its `columns` of the design, and the `variables` that it uses."""

    name: str
    columns: list[int]
    variables: list[str]


class Mean:
    """Evaluates the design matrix and the offset at any points.

    Splines, scaling and category levels are fixed on probe points that fill the window, never on
    the events, so a coefficient means the same in every fit and simulation of a model.
    `sample` holds the variables there, and `cuts` the times at which the formula or a layer jumps.
    `written` is the user's whole formula, of which latent terms have been taken out.
    `rows` is any table of measurements, whose columns the formula may use.
    `python_arithmetic` is true only of fits from early files, whose formulas are run unchanged.
    """

    python_arithmetic = False

    def __init__(
        self,
        window: Window,
        formula: str,
        covariates: Mapping[str, Covariate] | None,
        offset: Covariate | None,
        rows: Rows | None = None,
    ) -> None:
        if not isinstance(formula, str):
            raise InputError(f"mean must be a formula such as '1 + radius', not {formula!r}.")
        if not isinstance(covariates, Mapping | None):
            raise InputError(f"Give each covariate {HOW.format('name')}.")
        self.window = window
        self.rows = rows
        self.formula = self.written = formula
        self.given_offset = as_offset(offset, window)
        self.covariates = {k: as_layer(v, window) for k, v in (covariates or {}).items()}
        for name, covariate in self.covariates.items():
            if name in ("x", "y", "t"):
                raise InputError(f"The covariate name {name!r} is a coordinate. Choose another.")
            if window.sequences is not None and name in window.sequences:
                raise InputError(f"The sequences have a column {name!r} too. Rename one of them.")
            check_callable(name, covariate)
        if offset is not None and not (rows and isinstance(offset, str)):
            check_callable("offset", self.given_offset)
        self.cuts: set[float] = set()
        self._spec: Any = None
        self._shown: dict[str, str] = {}  # the factors' names, by the code that is run for them
        self.names = ["Intercept"]
        self.sample = pd.DataFrame()
        self._trusted = True
        if formula.strip() == "1":
            self.covariates = {}
        else:
            self._compile()
        if not self.constant:
            self._refuse_batch_dependence()
        self.cuts.update(self._jumps_of_layers())

    def _jumps_of_layers(self) -> Floats:
        """The times of their largest sudden changes. No probe might fall in a brief burst."""
        layers = [(self.given_offset, True), *((each, False) for each in self.covariates.values())]
        found = [each.jumps(in_logs) for each, in_logs in layers if isinstance(each, Layer)]
        times, sizes = np.hstack([np.zeros((2, 0)), *found])
        order = np.argsort(-sizes, kind="stable")
        alone = not self.window.spatial and self.window.sequences is None
        most = _MOST_CUTS_IN_TIME if alone else _MOST_CUTS
        times = times[order[sizes[order] > _LEAST_JUMP]]
        start, end = self.window.period
        return np.append(times[(times > start) & (times < end)][:most], times[times >= end][:most])

    @classmethod
    def restored(
        cls,
        window: Window,
        formula: str,
        names: list[str],
        covariates: dict[str, Covariate],
        offset: Covariate | None,
        sample: pd.DataFrame,
        rows: Rows | None,
    ) -> "Mean":
        """A saved mean. Its formula is not evaluated until new points need it."""
        mean = object.__new__(cls)
        Mean.__init__(mean, window, "1", None, None, rows)
        mean.formula = mean.written = formula
        mean.names = names
        mean.sample = sample
        mean._trusted = False
        mean.covariates = covariates
        mean.given_offset = offset
        return mean

    def supply(
        self, formula: str | None, covariates: Mapping[str, Covariate], offset: Covariate | None
    ) -> None:
        """Take the functions that a saved mean lacks, if they give the values that it had."""
        if formula not in (None, self.written):
            raise InputError(f"The saved mean is {self.written!r}, and cannot be changed.")
        self._trusted = formula is not None
        for name, covariate in covariates.items():
            if isinstance(self.covariates.get(name), Absent):
                check_callable(name, covariate := as_layer(covariate, self.window))
                saved = self.sample[name]
                times = self.sample.get("t", np.full(len(saved), 0.5))
                places = self.sample[["x", "y"]] if self.window.spatial else self.probes[0]
                values = evaluate(
                    self.window, name, covariate, np.asarray(places), np.asarray(times)
                )
                if pd.api.types.is_numeric_dtype(saved.dtype) and values.dtype.kind in "fiub":
                    same = np.allclose(values, saved, 1e-7, 1e-7 * saved.astype(float).std())
                else:
                    same = list(map(str, values)) == list(map(str, saved))
                if not same:
                    raise InputError(
                        f"{name!r} differs from the one that was fitted. Give that one."
                    )
                self.covariates[name] = covariate
        if offset is not None:
            if not isinstance(self.given_offset, Absent):
                raise InputError("This fit lacks no offset, so leave it out.")
            check_callable("offset", offset := as_layer(offset, self.window))
            self.given_offset = offset

    def over(self, window: Window) -> "Mean":
        """The same terms, with the same splines and levels, on another window."""
        other = copy.copy(self)
        other.window = window
        vars(other).pop("probes", None)
        return other

    def held_at(self, coefficients: Floats, window: Window) -> "Mean":
        """An intercept alone, with these terms at those `coefficients` in its offset."""

        def terms(x: Floats, y: Floats, t: Floats) -> Floats:
            return self.design(np.column_stack([x, y]), t) @ coefficients

        def with_offset(x: Floats, y: Floats, t: Floats) -> Floats:
            return terms(x, y, t) + self.offset(np.column_stack([x, y]), t)

        raster = raster_of(self.given_offset)
        held = Mean(window, "1", None, Tilted(raster, terms) if raster else with_offset)
        held.cuts = self.cuts
        return held

    def at_rows(self, rows: Rows | None) -> "Mean":
        """The same terms, for another table of measurements."""
        other = self.over(self.window)
        other.rows = rows
        return other

    @property
    def _code(self) -> str:
        """The formula that is run, and that names the terms."""
        return self._in_python(self.formula)

    def _in_python(self, formula: str) -> str:
        return formula if self.python_arithmetic else spelling.formula_in_python(formula)

    def _name(self, code: Any) -> str:
        """Of a term or a column."""
        name = str(code)
        for factor in sorted(self._shown, key=len, reverse=True):
            name = name.replace(factor, self._shown[factor])
        return name

    @property
    def constant(self) -> bool:
        return self.sample.empty and isinstance(self.given_offset, Real | None)

    @functools.cached_property
    def probes(self) -> tuple[Floats, Floats]:
        """Places and times spread evenly through the window, or over what was measured."""
        if rows := self.rows:
            return rows.places, rows.times
        return even_points(self.window, _PROBES)

    def check_scales(self) -> None:
        """Refuse an offset that cannot be meant, and warn of a clock that is unlikely to be."""
        if self.window.dated and re.search(r"\b(log\w*|sqrt)\(\s*t\s*\)", self.formula):
            warnings.warn(
                f"With dates, t counts from 1970, so {self.formula!r} does too. For the time since "
                "another origin, subtract that, and give the times as numbers.",
                DataWarning,
                stacklevel=3,
            )
        if self.given_offset is None:
            return
        offsets = self.offset(*self.probes)[~self.window.in_gap(self.probes[1])]
        if (peak := offsets.max(initial=0)) > _LARGEST_OFFSET:
            raise InputError(
                f"The offset reaches {peak:.3g}. It is added to the log-intensity, so give the "
                "logarithm of the exposure."
            )

    def hides_anything(self) -> bool:
        """Whether the offset is -inf anywhere outside the window's gaps."""
        if self.given_offset is None:
            return False
        offsets = self.offset(*self.probes)[~self.window.in_gap(self.probes[1])]
        return bool(np.isinf(offsets).any())

    def warn_if_extrapolated(self) -> None:
        if re.search(r"\b(bs|poly)\([^)]*\bt\b|\bt\)?\s*\*\*", self._code):
            warnings.warn(
                f"Past the window's end, the curve in t of {self.formula!r} goes on as a "
                "polynomial, and may soar or plunge. For the future, use a line in t.",
                DataWarning,
                stacklevel=5,
            )

    def design(self, places: Floats, times: Floats) -> Floats:
        if self.sample.empty or not len(times):
            return np.ones((len(times), len(self.names)))
        if self._spec is None:
            self._recompile()
        matrix = self.design_of(self._frame(places, times))
        for name, column in zip(self.names, matrix.T, strict=True):
            refuse_missing(self.window, f"The term {name!r}", ~np.isfinite(column), places, times)
        return matrix

    def terms(self) -> list[FixedTerm]:
        """All but the intercept."""
        if self.sample.empty:
            return []
        if self._spec is None:
            self._recompile()
        found = []
        for term, columns in self._spec.term_indices.items():
            text = self._name(term)
            variables = [name for name in self.sample if uses(text, name) or term == name]
            found += [FixedTerm(text, list(columns), variables)] * bool(variables and columns)
        return found

    def term(self, name: str) -> FixedTerm | None:
        """Spaces, and the order of an interaction's factors, do not matter."""

        def factors(text: str) -> list[str]:
            return sorted(re.sub(r"\s", "", text).replace('"', "'").split(":"))

        wanted = factors(self._in_python(name))
        return next((term for term in self.terms() if factors(term.name) == wanted), None)

    def design_of(self, frame: pd.DataFrame) -> Floats:
        """At the values of the variables in a `frame` that is like the `sample`."""
        if not self._trusted:
            frame = self._as_vetted(frame)
        for name, levels in self._levels.items():
            unseen = pd.Index(frame[name].unique()).difference(levels, sort=False)
            if len(unseen) and all(isinstance(level, str) for level in levels):
                frame[name] = frame[name].astype(object).map(str)  # as a saved fit has them
                unseen = pd.Index(frame[name].unique()).difference(levels, sort=False)
            if len(unseen):
                raise self._new_level(f"Covariate {name!r} has the level {unseen[0]!r}", frame)
            frame[name] = pd.Categorical(frame[name], levels)  # even if given as plain numbers
        return np.asarray(self._materialise(self._spec, frame), dtype=float)

    def _new_level(self, fault: str, frame: pd.DataFrame) -> InputError:
        known = self.sample.get("t")
        if known is not None and not frame["t"].between(*_with_slack(known)).all():
            return InputError(
                f"{fault}, which did not occur in the period that was fitted, and so has no "
                "coefficient. Ask only about times that have known levels. Or refit with a term "
                "that goes on in time: one that repeats, steps(t, ...), or an AR1 field."
            )
        return InputError(
            f"{fault}, which was not found across the window, and so has no coefficient. If it "
            "covers only a speck of the window, merge it with another level."
        )

    def offset(self, places: Floats, times: Floats) -> Floats:
        """The offset, which is -inf where no event could be recorded."""
        if self.given_offset is None:
            return np.zeros(len(times))
        if isinstance(self.given_offset, str):
            return np.asarray(self._column(self.given_offset, places), float)
        values = evaluate(self.window, "offset", self.given_offset, places, times)
        if not pd.api.types.is_numeric_dtype(values.dtype):
            raise InputError("The offset must return numbers: the log of the exposure.")
        values = np.asarray(values, dtype=float)
        refuse_missing(self.window, "The offset", ~(values < np.inf), places, times)
        return values

    def _refuse_batch_dependence(self) -> None:
        """Events and integration points are evaluated apart, so they must not affect each other."""
        places, times = self.probes
        along = places[:, :2] @ [1.0, 0.6] / self.window.size + times / self.window.duration
        part = np.argsort(along)[: min(500, len(along) // 2 + 1)]
        whole = np.column_stack([self.design(places, times), self.offset(places, times)])
        few = places[part], times[part]
        alone = np.column_stack([self.design(*few), self.offset(*few)])
        names = np.resize(self.names, whole.shape[1] - 1).tolist()
        for name, a, b in zip([*names, "offset"], whole.T, alone.T, strict=True):
            if not np.allclose(
                a[part], b, rtol=1e-6, atol=1e-6 * np.std(a[np.isfinite(a)].tolist() or 0)
            ):
                raise InputError(
                    f"The value of {name!r} at a point depends on the other points in the call, as "
                    "x.mean() or random numbers do. Use fixed constants, or center() and scale() "
                    "in the formula."
                )

    def _parsed(self) -> Any:
        import formulaic
        from formulaic.parser import DefaultFormulaParser

        try:
            tree = DefaultFormulaParser().get_ast(self._code)
            with contextlib.suppress(formulas.OtherOperator):
                formulas.count_terms(tree)
            formula = formulaic.Formula(self._code)
            if not isinstance(formula, formulaic.SimpleFormula):
                raise ValueError("it must have one side only, such as '1 + radius'.")
        except formulas.TooManyTerms:
            raise InputError(
                f"The formula {self.formula!r} expands to far too many terms, and the limit is "
                f"{MOST_COEFFICIENTS:,}. Use fewer interactions."
            ) from None
        except Exception as error:
            raise InputError(
                f"Cannot read the formula {self.formula!r}: {error}{spelling.advice(self.formula)}"
            ) from None
        return formula

    def _compile(self) -> None:
        formula = self._parsed()
        self.covariates = {k: v for k, v in self.covariates.items() if uses(self.formula, k)}
        self.sample = self._frame(*self.probes)
        for name, layer in self.covariates.items():
            if isinstance(layer, Layer) and layer.ordered:
                labels = pd.Categorical(self.sample[name], layer.levels)
                self.sample[name] = labels.remove_unused_categories()
        known = set(self.sample)
        sequences = self.window.sequences
        if sequences is not None:
            for name in sorted(known & set(sequences)):
                if f"C({name}" not in self.formula:
                    check_levels(sequences[name])
            known |= set(sequences.columns.drop(_FOLLOW_UP))
        for term in formula:
            for factor in term.factors:
                if factor.eval_method.value == "lookup" and factor.expr not in known:
                    raise UnknownVariable(
                        f"The formula uses {factor.expr!r}, which is not among {sorted(known)}. "
                        + self._how_to_give(factor.expr)
                    )
        self.names = self._learn(formula)

    def _how_to_give(self, name: str) -> str:
        if self.rows:
            return "Give the table a column of that name, or give it in covariates."
        return (
            "A column of the events is not enough, because the likelihood also needs the value "
            f"where nothing happened. Give it {HOW.format(name)}."
        )

    def _column(self, name: str, places: Floats) -> Any:
        """That of the `rows`, at places that number them."""
        if not self.rows or places.shape[1] < 3:
            raise InputError(
                f"{name!r} is a column of the table, so it is known only at the table's rows. Use "
                "predict() with a table of points that has that column."
            )
        return self.rows.table[name].array[places[:, 2].astype(int)]

    def _recompile(self) -> None:
        if not self._trusted:
            try:
                formulas.vet(self._code, self.sample, len(self.names), self._functions())
            except formulas.Untrusted as reason:
                raise InputError(
                    f"The saved formula is not run, because {reason}: {self.formula[:500]!r}. If "
                    "you trust it, repeat it: load(path, mean=...), or mark_formula=."
                ) from None
        if self._learn(self._parsed()) != self.names:
            self._spec = None
            raise InputError(
                f"The saved formula no longer gives the terms {self.names}. Fit again."
            )

    def _as_vetted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The variables that a saved formula was vetted on, and no others. One that was missing
        would be looked for among Python's own names."""
        is_numeric = pd.api.types.is_numeric_dtype
        for name, column in self.sample.items():
            if name not in frame or (
                is_numeric(column.dtype) and not is_numeric(frame[name].dtype)
            ):
                raise InputError(
                    f"The saved formula needs {name!r}, which the model lacks or holds as text. "
                    "Give numbers for it, or if the file is damaged, fit again."
                )
        return frame[list(self.sample)]

    def _learn(self, formula: Any) -> list[str]:
        """Fix the splines, scales and levels on the sample, and name the terms."""
        import formulaic

        frame = self.sample
        self._levels = {
            name: list(column.astype("category").cat.categories)
            for name, column in frame.items()
            if not pd.api.types.is_numeric_dtype(column.dtype)
        }
        if not self.python_arithmetic:
            formula, self._shown = arithmetic.exact_formula(formula, frame)
            refuse_too_wide(formula, arithmetic.widened(frame), self._functions(), self._shown)
        spec = formulaic.ModelSpec(formula=formula, na_action="ignore", output="numpy")
        self._spec = self._materialise(spec, frame).model_spec
        return [self._name(column) for column in self._spec.column_names]

    def _functions(self) -> dict[str, Any]:
        """Those that the package adds to formulas, or for a saved one, all that it may call."""
        from formulaic.transforms import (
            basis_spline,
            natural_cubic_spline,
            poly,
            stateful_transform,
        )

        # The probes stop just short of the window's extremes, so splines must reach past them.
        @stateful_transform
        def spline(*args: Any, _state: Any = None, **options: Any) -> Any:
            return basis_spline(*args, _state=_state, **{"extrapolation": "extend", **options})

        @stateful_transform
        def natural(values: Any, df: Any = None, knots: Any = None, _state: Any = None) -> Any:
            """As R's, it leaves the constant to the intercept."""
            return natural_cubic_spline(values, df, knots, constraints="center", _state=_state)

        @stateful_transform
        def polynomial(values: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
            return poly(np.asarray(values, float), *args, _state=_state, **options)

        def steps(values: Any, cuts: Any) -> Any:
            if getattr(values, "name", None) == "t":
                self.cuts.update(np.ravel(cuts).astype(float))
            return trends.steps(values, cuts)

        own = {"bs": spline, "steps": steps, "rbf": stateful_transform(trends.rbf)}
        if not self.python_arithmetic:
            own |= {"exp10": trends.exp10, "log": trends.log, "ns": natural, "poly": polynomial}
        return (own if self._trusted else formulas.namespace(own)) | arithmetic.FUNCTIONS

    def _materialise(self, spec: Any, frame: pd.DataFrame) -> Any:
        from formulaic.errors import DataMismatchWarning

        if not self.python_arithmetic:
            frame = arithmetic.widened(frame)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(frame, context=self._functions())
        except Exception as error:
            if isinstance(error.__cause__ or error, DataMismatchWarning):
                level = re.search(r"\{(?:np\.\w+\()?([^,)}]*)", str(error.__cause__ or error))
                what = f"the level {level[1]}" if level else "a level"
                raise self._new_level(f"A factor of {self.formula!r} has {what}", frame) from None
            unknown = "is not defined" in str(error) or "is not present" in str(error)
            raise (UnknownVariable if unknown else InputError)(
                f"Cannot evaluate the formula {self.formula!r}: {self._name(error)} It may use "
                f"{', '.join(frame.columns)}; give any other variable {HOW.format('name')}."
                + spelling.advice(self.formula)
            ) from None

    def _frame(self, places: Floats, times: Floats) -> pd.DataFrame:
        window = self.window
        columns: dict[str, Any] = {"x": places[:, 0], "y": places[:, 1]} if window.spatial else {}
        for name in () if window.sequences is None else window.sequences.columns.drop(_FOLLOW_UP):
            if uses(self.formula, name):
                if (bad := window.sequences[name].isna()).any():
                    raise InputError(
                        f"{name!r} is missing for sequence(s) {listing(list(bad.index[bad]))}. "
                        "Fill it in, or remove them."
                    )
                columns[name] = window.sequences[name].array[places[:, 0].astype(int)]
        if window.time:
            columns["t"] = times
        for name in self.rows.table if self.rows else ():
            if name not in columns and name not in self.covariates and uses(self.formula, name):
                columns[name] = self._column(name, places)
        for name, covariate in self.covariates.items():
            values = evaluate(self.window, name, covariate, places, times)
            bad = ~np.isfinite(values) if values.dtype.kind == "f" else pd.isna(values)
            refuse_missing(self.window, f"Covariate {name!r}", np.asarray(bad), places, times)
            columns[name] = values
        return pd.DataFrame(columns)
