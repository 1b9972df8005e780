"""The user's data and function for non-linear least squares, as checked copies."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jackreg.compat.model_data import describe_dropped
from jackreg.core.arrays import Array, Ints, Mask
from jackreg.core.nls.curve import Curve
from jackreg.errors import JackknifeError, check_choice, listing
from jackreg.inputs.alignment import Origin, Stage
from jackreg.inputs.columns import as_frame, as_numbers, check_weights, name_rows, plain, to_pandas

Predictors: TypeAlias = Array | pd.DataFrame

_OR_LEAVE_OUT = ", or leave the column out of xdata if f does not use it"


def read_predictors(xdata: Any) -> Predictors:
    """A copy of `xdata` in the form that f gets: a frame for a table, and else an array."""
    xdata = to_pandas(xdata)
    if isinstance(xdata, pd.DataFrame | Mapping):
        frame = as_frame(xdata).copy()
        for j in range(frame.shape[1]):
            frame.isetitem(j, plain(frame.iloc[:, j]))
        return frame
    if isinstance(xdata, list | tuple) and any(isinstance(part, pd.Series) for part in xdata):
        xdata = [as_numbers(part, "xdata") for part in xdata]
    return np.array(as_numbers(xdata, "xdata"), dtype=float, ndmin=1)


def index_of(*given: Any) -> pd.Index | None:
    """The row labels that the pandas objects among these share, also within a tuple or a dict."""
    parts = [part for each in given for part in _parts(each)]
    indexes = [part.index for part in parts if isinstance(part, pd.Series | pd.DataFrame)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise JackknifeError(
            "The indexes of xdata and ydata differ, so their rows may not match. Take them from "
            "one frame, or use to_numpy() to match them by position."
        )
    return indexes[0] if indexes else None


def _name(column: Any, default: str) -> Any:
    return column.name if isinstance(column, pd.Series) and column.name is not None else default


def _parts(given: Any) -> list[Any]:
    """The predictors that a dict, list or tuple holds. A list of rows is one part."""
    if isinstance(given, Mapping):
        return list(given.values())
    lists_predictors = isinstance(given, list | tuple) and len(given) > 0 and np.ndim(given[0]) > 0
    return list(given) if lists_predictors else [given]


@dataclass
class CurveData:
    """The predictors, the responses and the weights.

    Attributes
    ----------
    axis : the axis of `x` that runs over the rows; the last, in `curve_fit`'s convention
    index : the labels of the rows, if they came in pandas
    given_index, used : if rows were dropped, the labels of all rows, and the positions of these
    notes : what a summary says of the rows that were dropped
    """

    x: Predictors
    y: Array
    weights: Array
    axis: int
    index: pd.Index | None
    x_name: Any
    y_name: Any
    given_index: pd.Index | None = None
    used: Ints | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, xdata: Any, ydata: Any, weights: Any, sigma: Any, missing: str) -> "CurveData":
        check_choice("missing", missing, ("raise", "drop"))
        x, response = read_predictors(xdata), as_numbers(ydata, "ydata")
        if isinstance(response, pd.DataFrame) and response.shape[1] == 1:
            response = response.iloc[:, 0]
        y = np.array(response, dtype=float)
        if y.ndim != 1 or not len(y):
            raise JackknifeError(f"ydata has shape {y.shape}. Give one response for each row.")
        axis = 0 if isinstance(x, pd.DataFrame) or x.shape[-1] != len(y) else -1
        if x.shape[axis] != len(y):
            raise JackknifeError(
                f"xdata has shape {x.shape}, and ydata has {len(y):,} rows. Give a value for each "
                "row, or for k predictors a frame or an array of shape (k, rows)."
            )
        index = index_of(xdata, ydata)
        if index is None and isinstance(x, pd.DataFrame):
            index = x.index
        data = cls(x, y, np.ones(len(y)), axis, index, _name(xdata, "x"), _name(response, "y"))
        data.weights = data._read_weights(weights, sigma)
        if missing == "drop":
            data = data._complete_rows()
        for name, values in data.columns():
            data._check_column(name, values, _OR_LEAVE_OUT)
        data._check_column(data.y_name, data.y)
        check_weights(data.weights, data.index)
        return data

    def _read_weights(self, weights: Any, sigma: Any) -> Array:
        if sigma is None:
            return (
                self.weights if weights is None else self.origin.numbers(weights, "weights").copy()
            )
        if weights is not None:
            raise JackknifeError("weights and sigma say the same thing. Give one of them.")
        if np.ndim(sigma) == 2:
            raise JackknifeError(
                "sigma is a matrix, but rows whose errors are correlated cannot be deleted singly. "
                "Give each row's standard deviation, and fit with groups= that are independent."
            )
        deviations = self.origin.numbers(sigma, "sigma")
        if (bad := deviations <= 0).any():
            raise JackknifeError(f"sigma is not positive in {self.naming(bad)}. Correct it.")
        return np.asarray(deviations**-2.0)

    def _complete_rows(self) -> "CurveData":
        named = [*self.columns(), (self.y_name, self.y), ("the weights", self.weights)]
        lacking = {name: pd.isna(values) for name, values in named}
        used = np.flatnonzero(~np.any([pd.isna(values) for _, values in named], axis=0))
        if len(used) == len(self.y):
            return self
        counts = {name: int(marks.sum()) for name, marks in lacking.items() if marks.any()}
        return replace(
            self,
            x=self.x.iloc[used]
            if isinstance(self.x, pd.DataFrame)
            else self.x.take(used, self.axis),
            y=self.y[used],
            weights=self.weights[used],
            index=None if self.index is None else self.index[used],
            given_index=self.row_index,
            used=used,
            notes=describe_dropped(len(self.y) - len(used), len(self.y), counts),
        )

    def _check_column(self, name: Any, values: Any, other_remedy: str = "") -> None:
        infinite = np.isinf(values) if values.dtype.kind == "f" else np.zeros(len(values), bool)
        for kind, bad in (("missing", pd.isna(values)), ("infinite", infinite)):
            if bad.any():
                raise JackknifeError(
                    f"Column {name!r} is {kind} in {self.naming(bad)}. Correct or remove those "
                    f"rows{other_remedy}." + " missing='drop' removes them." * (kind == "missing")
                )

    def naming(self, marked: Mask) -> str:
        return name_rows(marked, self.index)

    def columns(self) -> list[tuple[Any, Any]]:
        """Each predictor, with its name."""
        if isinstance(self.x, pd.DataFrame):
            return [(name, column.to_numpy()) for name, column in self.x.items()]
        if self.x.ndim == 1:
            return [(self.x_name, self.x)]
        table = np.moveaxis(self.x, self.axis, -1).reshape(-1, len(self.y))
        return [(f"x[{k}]", values) for k, values in enumerate(table)]

    def has_the_form_of(self, x: Predictors) -> bool:
        """Whether other predictors differ from these in their rows alone."""
        if isinstance(x, pd.DataFrame) or isinstance(self.x, pd.DataFrame):
            return isinstance(x, pd.DataFrame) and isinstance(self.x, pd.DataFrame)
        return np.array_equal(np.delete(x.shape, self.axis), np.delete(self.x.shape, self.axis))

    def without_last_row(self) -> Predictors:
        if isinstance(self.x, pd.DataFrame):
            return self.x.iloc[:-1]
        return np.delete(self.x, -1, self.axis)

    @property
    def counted(self) -> Ints:
        """The rows of positive weight."""
        return np.flatnonzero(self.weights > 0)

    @property
    def row_index(self) -> pd.Index:
        if self.index is not None:
            return self.index
        return pd.RangeIndex(len(self.y)) if self.used is None else pd.Index(self.used)

    @property
    def origin(self) -> Origin:
        own = self._origin_of_rows()
        if self.given_index is None:
            return own
        labels = None if self.index is None else self.given_index
        return replace(own, stages=[Stage(len(self.given_index), labels, self.used), *own.stages])

    def _origin_of_rows(self) -> Origin:
        if isinstance(self.x, pd.DataFrame):
            return Origin.of_frame(self.x.set_axis(self.row_index))
        if self.index is None:
            return Origin([Stage(len(self.y), None, None)])
        return Origin.of_frame(pd.DataFrame(dict(self.columns()), self.index))


# The user's function for non-linear least squares, with its parameters and their bounds.

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
#: A function that raises one of these at a trial point is taken to be outside its domain there.
_OUTSIDE_DOMAIN = (ArithmeticError, ValueError)


@dataclass
class CurveModel:
    """What `NLS` was given. `f` is None in a saved result that could not hold it."""

    f: Callable[..., Any] | None
    jac: Callable[..., Any] | None
    names: list[str]
    start: Array
    lower: Array
    upper: Array
    data: CurveData

    @classmethod
    def read(cls, f: Any, data: CurveData, p0: Any, jac: Any, bounds: Any) -> "CurveModel":
        if not callable(f):
            raise JackknifeError(f"f={f!r} is not a function. Give f(x, *params).")
        if jac is not None and not callable(jac):
            raise JackknifeError(f"jac={jac!r} is not a function. Give jac(x, *params), or None.")
        names, start = _read_start(f, np.ones(_count_parameters(f)) if p0 is None else p0)
        lower, upper = _read_bounds(bounds, names)
        if p0 is None:
            start = _within(lower, upper)
        if (outside := (start < lower) | (start > upper)).any():
            raise JackknifeError(
                f"p0 is outside the bounds for {_naming(names, outside)}. Start within them."
            )
        return cls(f, jac, names, start, lower, upper, data)

    def call(self, x: Predictors, params: Array, *, derivatives: bool = False) -> Array:
        """f or jac on a copy of `x`, which it may therefore write to. Its faults are named."""
        name, function = ("jac", self.jac) if derivatives else ("f", self.f)
        if function is None:
            raise JackknifeError(
                "This needs f, and f or jac could not be saved with the result, as a lambda or a "
                "function of the running script cannot. Fit again, or define them in a module."
            )
        try:
            values = np.asarray(function(x.copy(), *params))
        except Exception as error:
            raise _FunctionError(
                f"{name} raised {type(error).__name__} at {self.point(params)}: {error}. It is "
                f"called as {name}(x, {', '.join(self.names)}), where x is a {type(x).__name__} "
                f"of shape {x.shape}."
            ) from error
        rows = x.shape[self.data.axis]
        shape = (rows, len(params)) if derivatives else (rows,)
        if values.dtype.kind not in "biuf" or values.shape not in (shape, ()):
            raise JackknifeError(
                f"{name} returned {values.dtype} values of shape {values.shape}, and it must "
                f"return real numbers of shape {shape}."
            )
        # A copy, since a function may hand back the same buffer on every call.
        return np.array(values if values.ndim else np.full(shape, values), dtype=float)

    def point(self, params: Array) -> str:
        return ", ".join(
            f"{name}={each:.6g}" for name, each in zip(self.names, params, strict=True)
        )

    def _at_trial(self, x: Predictors, derivatives: bool, params: Array) -> Array:
        try:
            return self.call(x, params, derivatives=derivatives)
        except _FunctionError as error:
            if not isinstance(error.__cause__, _OUTSIDE_DOMAIN):
                raise
        rows = x.shape[self.data.axis]
        return np.full((rows, len(params)) if derivatives else rows, np.nan)

    def curve(self, x: Predictors | None = None) -> Curve:
        """The curve on the rows of the fit, or on others. Its widths are yet to be tuned."""
        x = self.data.x if x is None else x
        derivatives = None if self.jac is None else partial(self._at_trial, x, True)
        widths = np.zeros(len(self.names))
        return Curve(partial(self._at_trial, x, False), derivatives, self.lower, self.upper, widths)

    def writes_to_x(self) -> bool:
        assert self.f is not None
        x = self.data.x
        for function in [self.f] if self.jac is None else [self.f, self.jac]:
            given = x.copy()
            function(given, *self.start)
            if not (x.equals(given) if isinstance(x, pd.DataFrame) else np.array_equal(x, given)):
                return True
        return False


class _FunctionError(JackknifeError):
    """The user's function has raised the error that is this one's cause."""


def _naming(names: list[str], marked: Any) -> str:
    return listing([name for name, mark in zip(names, marked, strict=True) if mark])


def _parameter_names(f: Any, count: int) -> list[str]:
    """The names after x in the signature. Those of ``*b`` are b0, b1 and so on."""
    try:
        parameters = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        return [f"p{j}" for j in range(count)]
    named = [each for each in parameters if each.kind in _POSITIONAL][1:]
    rest = [each.name for each in parameters if each.kind is each.VAR_POSITIONAL]
    required = sum(each.default is each.empty for each in named)
    if count < max(required, 1) or (count > len(named) and not rest):
        raise JackknifeError(
            f"p0 has {count} values, and after x, f takes "
            f"{listing([each.name for each in named]) or 'no named parameter'}. Write f as "
            "f(x, a, b, ...), and give a starting value for each parameter."
        )
    names = [each.name for each in named[:count]]
    return names + [f"{rest[0]}{j}" for j in range(count - len(names))]


def _count_parameters(f: Any) -> int:
    try:
        kinds = [each.kind for each in inspect.signature(f).parameters.values()]
    except (TypeError, ValueError):
        kinds = []
    count = sum(kind in _POSITIONAL for kind in kinds) - 1
    if count < 1 or inspect.Parameter.VAR_POSITIONAL in kinds:
        raise JackknifeError(
            "The signature of f does not say how many parameters it has. Give p0, with a starting "
            "value for each."
        )
    return count


def _within(lower: Array, upper: Array) -> Array:
    """The start that `curve_fit` takes."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        choices = [(lower + upper) / 2, lower + 1, upper - 1]
    return np.select([has_lower & has_upper, has_lower, has_upper], choices, 1.0)


def _read_start(f: Any, p0: Any) -> tuple[list[str], Array]:
    if isinstance(p0, pd.Series) and all(isinstance(key, str) for key in p0.index):
        p0 = p0.to_dict()
    names = _parameter_names(f, len(p0) if isinstance(p0, Mapping) else np.size(p0))
    if isinstance(p0, Mapping):
        if set(p0) != set(names):
            raise JackknifeError(
                f"p0 names {listing(list(p0))}, and the parameters of f are {listing(names)}."
            )
        p0 = [p0[name] for name in names]
    start = np.array(as_numbers(p0, "p0"), dtype=float).ravel()
    if not (finite := np.isfinite(start)).all():
        raise JackknifeError(f"p0 is not finite for {_naming(names, ~finite)}. Give a number.")
    return names, start


def _read_bounds(bounds: Any, names: list[str]) -> tuple[Array, Array]:
    if bounds is None:
        bounds = (-np.inf, np.inf)
    try:
        pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        lower, upper = (np.broadcast_to(np.asarray(side, float), len(names)) for side in pair)
    except (TypeError, ValueError) as error:
        raise JackknifeError(
            f"bounds={bounds!r} is not valid. Give (lower, upper), each one number or one for each "
            f"of {listing(names)}, with np.inf where there is no bound."
        ) from error
    if not (ordered := lower < upper).all():
        raise JackknifeError(
            f"The lower bound of {_naming(names, ~ordered)} is not below the upper. Give bounds as "
            "(lower, upper), with np.inf where there is none. To fix a parameter, write it into f."
        )
    return lower.copy(), upper.copy()
