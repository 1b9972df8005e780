"""A bootstrap, with the jackknife that says how far its figure can be trusted."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jackreg.aliases import Matrix, Vector
from jackreg.analysis.outcome import Outcome, count_of, degenerate_cautions
from jackreg.analysis.resampled import Resampled
from jackreg.core.arrays import EPS, Array, Ints, root_with_gaps
from jackreg.core.bootstrap import after_bootstrap as after
from jackreg.core.distribution import Distribution
from jackreg.errors import check_choice
from jackreg.inputs.statistic.calls import Statistic
from jackreg.report import plots
from jackreg.report.choice import chosen_coefficients
from jackreg.report.coefficients import Additions
from jackreg.report.tables import Table
from jackreg.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVELS = (0.05, 0.16, 0.5, 0.84, 0.95)
#: The summary gives the number of resamples that would bring `noise_share` down to this.
_SMALL_NOISE = 0.1
#: Replicates that differ by this share of their mean differ by rounding alone.
_ROUNDING = 8 * EPS


def _quantile(level: Any, replicates: Array) -> Array:
    if not np.isnan(replicates).any():
        return np.asarray(np.quantile(replicates, level, axis=0))
    columns = [own[~np.isnan(own)] for own in replicates.T]
    return np.array([np.quantile(own if len(own) else [np.nan], level) for own in columns]).T


class BootstrapEstimate(Estimate):
    """A bootstrap and the jackknife after it. `bse` is the bootstrap standard error.

    The members ``se_*`` are standard errors of the bootstrap `quantity`: by default, of `bse`.

    Attributes
    ----------
    quantity : str
        What is assessed: "se", "bias", a quantile or "callable".
    singular : ndarray of bool
        For each resample of a regression, whether it lost rank.
    """

    def __init__(self, run: Resampled) -> None:
        replicates, resamples, units = run.replicates, run.resamples, run.units
        self._replicates, self._resamples, self._units = replicates, resamples, units
        self._absences, self.singular = resamples.absences(), run.singular
        self._totals, mean, deviations = after.whole_moments(replicates)
        deviations[:, np.abs(deviations).max(axis=0) <= _ROUNDING * np.abs(mean)] = 0
        root = deviations / np.sqrt(np.where(self._totals > 1, self._totals - 1, np.nan))
        distribution = Distribution.from_root(root_with_gaps(root), run.df)
        self._counts, self._means, spreads = after.deleted_moments(
            replicates, self._absences, resamples.n
        )
        self._labels = self._assessed = run.labels
        self.quantity = run.quantity
        if run.quantity == "se":
            self._value, self._deleted = distribution.errors(), spreads
            self._variance = after.variance_of_se(replicates)
        elif run.quantity == "bias":
            self._value, self._deleted = mean - run.params, self._means - run.deleted()
            self._variance = distribution.errors() ** 2
        else:
            self._assess(run.quantity)
        cautions = degenerate_cautions(
            distribution, run.labels, "all resamples give the same value"
        )
        if len(scarce := np.flatnonzero(self.counts < 2)):
            cautions.append(
                f"Fewer than two of the {resamples.count} resamples lack {units.naming(scarce)}, "
                "so the jackknife after the bootstrap is unreliable. At least "
                f"{after.resamples_to_cover(resamples.n)} resamples are needed to define it; pass "
                "a larger n_resamples."
            )
        text = f"Standard errors are the bootstrap's. Tests and intervals use t({run.df:,.0f})."
        outcome = Outcome(
            params=run.params,
            distribution=distribution,
            labels=run.labels,
            title="Jackknife after Bootstrap",
            heading=[count_of(units.noun, resamples.n), ("Resamples", f"{resamples.count:,}")],
            notes=[text, *run.notes],
            cautions=cautions + run.cautions,
        )
        super().__init__(outcome)

    def _assess(self, quantity: Any) -> None:
        """A quantile or a callable, which has no matrix form."""
        replicates, n = self._replicates, self._resamples.n

        def value(own: Array, unit: int | None = None) -> Array:
            if not callable(quantity):
                return _quantile(quantity, own)
            place = "on a subset" if unit is None else f"without {self._units.naming([unit])}"
            return statistic((own[:, 0] if self._labels.scalar else own,), lambda: place)

        if callable(quantity):
            whole = replicates[:, 0] if self._labels.scalar else replicates
            statistic, self._value = Statistic.first_call(quantity, "quantity", (whole.copy(),))
            if statistic.shape != whole.shape[1:]:
                self._assessed = statistic.labels(self._labels.pandas)
                self._counts = np.repeat(self.counts[:, None], len(self._value), axis=1).astype(
                    float
                )
                self._totals = np.full(len(self._value), len(replicates))
            self.quantity = "callable"
        else:
            self._value, self.quantity = value(replicates), f"{quantity:g} quantile"
        self._deleted = after.deleted_values(value, replicates, self._absences, n, len(self._value))
        self._variance = after.variance_by_subsampling(value, replicates, round(self.counts.mean()))

    @property
    def replicates(self) -> Matrix:
        """Resamples x parameters: the statistic on each resample."""
        return self._labels.table(self._replicates.copy(), None)

    @property
    def indices(self) -> Ints:
        """Resamples x units: the positions of the units that each resample draws."""
        return self._resamples.take(slice(0, self._resamples.count))

    @property
    def counts(self) -> Ints:
        """B_i: for each unit, the number of resamples that lack it."""
        blocks = after.lacking(self._absences, self._resamples.n)
        return np.concatenate([absent.sum(axis=0) for _, absent in blocks])

    @property
    def quantity_value(self) -> Vector:
        """The bootstrap quantity, from all the resamples."""
        return self._assessed.vector(self._value)

    @property
    def quantity_deleted(self) -> Matrix:
        """The quantity from the resamples that lack each unit."""
        return self._assessed.table(self._deleted.copy(), self._units.index)

    @property
    def se_jab(self) -> Vector:
        """Efron's jackknife-after-bootstrap standard error of the quantity."""
        return self._assessed.vector(after.weighted_jab(self._deleted))

    def _wjab(self, weights: str, form: str) -> Array:
        check_choice("weights", weights, ("shrunk", "natural"))
        check_choice("form", form, ("deviations", "printed"))
        own = after.unit_weights(self._counts, shrunk=weights == "shrunk")
        return after.weighted_jab(self._deleted, own, printed=form == "printed")

    def se_wjab(self, weights: str = "shrunk", *, form: str = "deviations") -> Vector:
        """Wang, Rao and Shao's weighted JAB, a heuristic.

        `weights` is "shrunk" (their equation 9) or "natural" (7). Weighting the "deviations"
        reproduces their tables; ``form="printed"`` is equation (6) as printed.
        """
        return self._assessed.vector(self._wjab(weights, form))

    @property
    def se_tibshirani(self) -> Vector:
        """Tibshirani's value as the paper gives it: sqrt(1 + 1/B) times `bse`."""
        return self.bse * (1 + 1 / self._resamples.count) ** 0.5

    def _split(self) -> tuple[Array, Array]:
        """JAB^2, and the Monte Carlo noise expected in it."""
        return after.weighted_jab(self._deleted) ** 2, after.noise(
            self._counts, self._totals, self._variance
        )

    @property
    def noise_share(self) -> Vector:
        """The share of `se_jab` squared that is Monte Carlo noise, at most 1."""
        total, noise = self._split()
        return self._assessed.vector(np.minimum(noise / np.where(total > 0, total, np.nan), 1))

    @property
    def se_debiased(self) -> Vector:
        """`se_jab` with the Monte Carlo noise taken out; 0 if the noise explains all of it."""
        total, noise = self._split()
        return self._assessed.vector(np.sqrt(np.maximum(total - noise, 0)))

    def _additions(self, alpha: float) -> Additions:
        return Additions(self._trust_tables(), self._remarks())

    def _trust_tables(self) -> list[Table]:
        columns: dict[str, Any] = {
            f"bootstrap\n{self.quantity}": self._value,
            "its s.e.\nJAB": np.ravel(self.se_jab),
            "its s.e.\nWJAB": self._wjab("shrunk", "deviations"),
            "its s.e.\ndebiased": np.ravel(self.se_debiased),
            "noise\nshare": [f"{share:.0%}" for share in np.ravel(self.noise_share)],
        }
        if self.quantity == "se":
            columns["Tibshirani"] = np.ravel(self.se_tibshirani)
        return [
            Table.of("How far the bootstrap figure can be trusted", self._assessed.names, columns)
        ]

    def _remarks(self) -> list[str]:
        total, noise = self._split()
        usable = np.flatnonzero((total > 0) & (noise > 0))
        if not len(usable):
            return []
        j, count = usable[np.argmax(noise[usable] / total[usable])], self._resamples.count
        # The noise in JAB^2 is itself known only this well.
        blur = 2 * noise[j] * (2 / self._resamples.n + 2 / count) ** 0.5
        signal, name = (
            total[j] - noise[j],
            f"The bootstrap {self.quantity} of {self._assessed.names[j]}",
        )
        needed = count * noise[j] / max(signal, blur) * (1 / _SMALL_NOISE - 1)
        step = 10 ** max(math.floor(math.log10(needed)) - 1, 0)
        if signal > blur:
            verdict = (
                f"{name}, {self._value[j]:.4g}, has a sampling error of about {signal**0.5:.2g}."
            )
        else:
            verdict = (
                f"{name}, {self._value[j]:.4g}, has a sampling error below about "
                f"{(max(signal, 0) + blur) ** 0.5:.2g}; noise hides its size."
            )
        advice = f"The {count:,} resamples are enough to say so."
        if needed > count:
            advice = (
                f"{'About' if signal > blur else 'At least'} {math.ceil(needed / step) * step:,} "
                f"resamples would bring the noise share of JAB under {_SMALL_NOISE:.0%}."
            )
        simulated = f"Its Monte Carlo error is {(self._variance[j] / count) ** 0.5:.2g}."
        return [f"{verdict} {simulated} {advice}"]

    def plot(self, ax: "Axes | None" = None, *, coef: Hashable | None = None) -> "Figure":
        """Efron's diagnostic plot: percentiles without each unit, against its influence.

        `coef` names the parameter; the default is the last. Returns the figure.
        """
        names, n = self._labels.names, self._resamples.n
        known = np.flatnonzero(~np.isnan(self._distribution.errors())).tolist() or [0]
        j = chosen_coefficients(coef, names, known[-1:])[0]
        own = self._replicates[:, [j]] - self._params[j]
        levels = after.deleted_values(
            lambda kept, unit: _quantile(_LEVELS, kept)[:, 0], own, self._absences, n, len(_LEVELS)
        )
        influence = np.nanmean(self._means[:, j]) - self._means[:, j]
        influence /= np.nanstd(influence) or 1
        whole = _quantile(_LEVELS, own)[:, 0]
        return plots.after_bootstrap(
            ax, influence, levels, _LEVELS, whole, self._units.index, names[j]
        )
