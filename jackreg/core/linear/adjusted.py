"""Hansen's scale and degrees of freedom, and their extension to joint tests.

Write the deletion of unit g as moving q contrasts by C_g'y, and let L_gh = C_g'C_h. With the
contrasts' coordinates as the rows of P, and V_g = P B_g for the inflation B_g,

    L_gg = V_g P'        L_gh = -V_g V_h'

so all sums over pairs of units come from moments of the V_g. For one contrast a^2 = tr L / PP'
and K = (tr L)^2 / tr L^2. For several, the covariance is matched to a Wishart distribution, as in
Pustejovsky and Tipton's HTZ test.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import WORKSPACE, Array, Ints, spans, squares
from jackreg.core.distribution import Reference
from jackreg.core.linear.batches import Batch
from jackreg.core.linear.copies import copies_in
from jackreg.core.linear.high_leverage import HeavyUnit
from jackreg.core.linear.units import Units
from jackreg.errors import JackknifeError

#: Up to this rank, moments of size rank^4 can stand in for the rows.
CONDENSED_RANK = 32
#: The moments of a joint test may hold this many numbers, which take 256 MiB.
_MAX_MOMENTS = 2**25
#: A joint test that needs more operations than this is refused rather than left to run.
_MAX_WORK = 5e11
#: A mean covariance whose eigenvalues have a smaller ratio is singular but for rounding.
_SINGULAR = 1e-12
#: Contrasts share a pass over the rows until their moments hold this many numbers.
_PASS_NUMBERS = 8 * WORKSPACE
#: The inflations of one batch hold this many numbers while they are condensed.
_CONDENSING_NUMBERS = 4 * WORKSPACE
#: A batch has room for this many units however many contrasts there are, so that calls stay few.
_LEAST_BATCH = 64


class Condensed(NamedTuple):
    """Sums over the light units of B, of B x B, and of B x B less B^2 x B^2."""

    total: Array
    cross: Array
    diagonal: Array


class _LightSums(NamedTuple):
    """For each test, sums over the light units.

    Attributes
    ----------
    mean : of L_gg
    diagonal : of the variance of L_gg, less what `cross` gives a unit paired with itself
    cross : of V_g x V_g
    """

    mean: Array
    diagonal: Array
    cross: Array


class _Moments(NamedTuple):
    """For each test: the mean of its covariance, and the total variance of the entries."""

    mean: Array
    variance: Array


@dataclass
class Adjustment:
    """Gives K and a for any contrast.

    Attributes
    ----------
    heavy : the heavy units that count
    count : the number of units that count
    condensed : moments that stand in for the rows
    known : K and a of the coefficients
    scaled : whether a applies; an estimator that the design does not describe borrows K alone
    mapping : takes contrasts to the design's coordinates, if they come in others
    omitted : the units that do not count, where some of those may be light
    units : the way to the rows, which is not saved
    """

    heavy: list[HeavyUnit]
    count: int
    condensed: Condensed | None = None
    known: Reference | None = None
    scaled: bool = True
    mapping: Array | None = None
    omitted: Ints | None = None
    units: Callable[[], Units] | None = field(default=None, metadata={"saved": False})

    def read_rows_from(self, units: Callable[[], Units] | None) -> None:
        """Set the way to the rows; None once they are gone."""
        self.units = units

    def of_coefficients(self, basis: Array) -> Reference:
        if self.known is None:
            self.known = self.separately(basis)
        return self.known

    def separately(self, vectors: Array) -> Reference:
        """K and a for each row of coordinates."""
        if (least := self._least_known()) is not None:
            return Reference(np.full(len(vectors), least), np.ones(len(vectors)))
        vectors = vectors if self.mapping is None else vectors @ self.mapping
        rank = vectors.shape[1]
        if len(vectors) > rank**2:
            self.condense(rank)
        with np.errstate(invalid="ignore", divide="ignore"):
            tests = (vectors / np.sqrt(squares(vectors))[:, None])[:, None, :]
            size = _PASS_NUMBERS // max(rank, len(self.heavy)) ** 2
            parts = [self._moments(tests[span]) for span in spans(len(tests), size)]
            mean = np.concatenate([part.mean[:, 0, 0] for part in parts])
            df = 2 * mean**2 / np.concatenate([part.variance for part in parts])
            return Reference(df, np.sqrt(mean) if self.scaled else np.ones(len(df)))

    def jointly(self, vectors: Array) -> tuple[Array, float]:
        """For orthonormal rows: the matrix that scales their estimates, and the Wishart df."""
        if (least := self._least_known()) is not None:
            return np.eye(len(vectors)), least
        if self.mapping is None:
            return self._jointly(vectors)
        if not self.scaled:
            return self._jointly(vectors @ self.mapping)
        # The scale compares with the usual covariance, so the rows must be orthonormal again.
        orthonormal, upper = np.linalg.qr((vectors @ self.mapping).T)
        scaling, df = self._jointly(orthonormal.T)
        return np.linalg.solve(upper, scaling @ upper).T, df

    def _jointly(self, vectors: Array) -> tuple[Array, float]:
        q, rank = vectors.shape
        moments = (q * max(rank, len(self.heavy))) ** 2
        if moments > _MAX_MOMENTS or moments * self.count > _MAX_WORK:
            raise JackknifeError(
                f"An adjusted joint test of {q} restrictions on {rank} coefficients and "
                f"{self.count:,} units is beyond the limit of {_MAX_WORK:.0e} operations. "
                "Test fewer restrictions, or use cov_type='jk-balanced'."
            )
        values, eigenvectors = np.linalg.eigh(self._moments(vectors[None]).mean[0])
        if values[0] <= _SINGULAR * values[-1]:
            return np.eye(q), np.nan
        standard = (eigenvectors / np.sqrt(values)).T @ vectors
        variance = float(self._moments(standard[None]).variance[0])
        scaling = (eigenvectors * np.sqrt(values)) @ eigenvectors.T if self.scaled else np.eye(q)
        return scaling, q * (q + 1) / variance

    def _least_known(self) -> float | None:
        """A borrowed K that can no longer be computed falls back on the coefficients' least."""
        if self.scaled or self.known is None or self.condensed or self.units:
            return None
        return float(np.nanmin(self.known.df))

    def condense(self, rank: int) -> None:
        """Replace further passes over the rows by fixed moments, if the rank allows."""
        if self.condensed is None and self.units is not None and rank <= CONDENSED_RANK:
            kernel = partial(_condense, self.omitted)
            self.condensed = self.units().reduce(kernel, size=_CONDENSING_NUMBERS // rank**2)

    def _light(self, tests: Array) -> _LightSums:
        if self.condensed is not None:
            return _from_condensed(self.condensed, tests)
        if self.units is None:
            raise JackknifeError(
                "The degrees of freedom of this contrast need the data, which this result does "
                "not hold. Test single coefficients, or use a fit that still has its data."
            )
        return self.units().reduce(
            partial(_light_sums, tests, self.omitted), size=WORKSPACE // tests.size + _LEAST_BATCH
        )

    def _moments(self, tests: Array) -> _Moments:
        """The moments of each test's covariance. `tests` is tests x q x rank."""
        mean, diagonal, cross = self._light(tests)
        variance = diagonal + _pairs(cross, cross)
        if not self.heavy:
            return _Moments(mean, variance)
        inflations, changes = _heavy_inflations(self.heavy, tests)
        k, m, q, rank = inflations.shape
        l_gg = inflations @ (tests[:, None] + changes).swapaxes(2, 3)
        l_gg += changes @ changes.swapaxes(2, 3)
        flat = inflations.reshape(k, m, q * rank)
        variance += 2 * _pairs(cross, (flat.swapaxes(1, 2) @ flat).reshape(cross.shape))
        inflations, changes = inflations.reshape(k, m * q, rank), changes.reshape(k, m * q, rank)
        between = changes @ changes.swapaxes(1, 2) - inflations @ inflations.swapaxes(1, 2)
        blocks = between.reshape(k, m, q, m, q).swapaxes(2, 3)
        blocks[:, np.arange(m), np.arange(m)] = l_gg
        refitted = [(g, u.step_root) for g, u in enumerate(self.heavy) if u.step_root is not None]
        for (g, first), (h, second) in permutations(refitted, 2):
            blocks[:, g, h] = (tests @ first.T) @ (tests @ second.T).swapaxes(1, 2)
        variance += _variance(blocks.reshape(k, m * m, q, q))
        return _Moments(mean + l_gg.sum(axis=1), variance)


def _variance(blocks: Array) -> Array:
    """The sum over axis 1 of (tr L)^2 + tr L^2."""
    traces = np.trace(blocks, axis1=2, axis2=3)
    return np.asarray(squares(traces) + np.einsum("kgst,kgts->k", blocks, blocks))


def _pairs(left: Array, right: Array) -> Array:
    """`_variance` of V_g V_h' over all pairs, from the moments V x V of two sets of units."""
    same = np.einsum("ksatb,ksatb->k", left, right)
    return np.asarray(same + np.einsum("ksatb,ktasb->k", left, right))


def _multiplicities(batch: Batch, omitted: Ints | None) -> Array | None:
    """How often each unit of the batch counts, unless each counts once."""
    copies = copies_in(batch)
    if omitted is None:
        return copies
    return np.where(np.isin(batch.units, omitted), 0.0, 1.0 if copies is None else copies)


def _light_sums(tests: Array, omitted: Ints | None, batch: Batch) -> _LightSums:
    k, q, rank = tests.shape
    count = len(batch.units)
    flat = np.ascontiguousarray(batch.inflations(tests.reshape(-1, rank)))
    flat = flat.reshape(k, q * rank, count)
    inflations = flat.reshape(k, q, rank, count)
    l_gg = (tests[:, None] @ inflations).transpose(0, 3, 1, 2)
    if q == 1:
        twice = np.einsum("kag,kag->kg", flat, flat)[:, :, None, None]
    else:
        by_unit = np.ascontiguousarray(inflations.transpose(0, 3, 1, 2))
        twice = by_unit @ by_unit.swapaxes(2, 3)
    mean = l_gg
    if (times := _multiplicities(batch, omitted)) is not None:
        mean, root = l_gg * times[:, None, None], np.sqrt(times)
        flat, l_gg, twice = flat * root, l_gg * root[:, None, None], twice * root[:, None, None]
    cross = (flat @ flat.swapaxes(1, 2)).reshape(k, q, rank, q, rank)
    # `cross` pairs each unit with itself too, where L_gg belongs.
    return _LightSums(mean.sum(axis=1), _variance(l_gg) - _variance(twice), cross)


def _heavy_inflations(heavy: list[HeavyUnit], tests: Array) -> tuple[Array, Array]:
    """V_g, and the change E_g that the Moore-Penrose inverse makes in the contrasts.

    With it, L_gg = V_g (P + E_g)' + E_g E_g' and L_gh = E_g E_h' - V_g V_h'.
    """
    flat = tests.reshape(-1, tests.shape[2])
    inflations, changes = [], []
    for unit in heavy:
        change = -(flat @ unit.lost.T) @ unit.null_projection
        inflations.append(unit.inflations(flat + change).reshape(tests.shape))
        changes.append(change.reshape(tests.shape))
    return np.stack(inflations, axis=1), np.stack(changes, axis=1)


def _condense(omitted: Ints | None, batch: Batch) -> Condensed:
    rank = batch.take(slice(0)).steps().shape[1]
    inflations = np.ascontiguousarray(batch.inflations(np.eye(rank)).T)
    once, twice = inflations.reshape(-1, rank**2), (inflations @ inflations).reshape(-1, rank**2)
    if (times := _multiplicities(batch, omitted)) is not None:
        root = np.sqrt(times)[:, None]
        inflations, once, twice = inflations * times[:, None, None], once * root, twice * root
    cross = once.T @ once
    return Condensed(inflations.sum(axis=0), cross, cross - twice.T @ twice)


def _from_condensed(condensed: Condensed, tests: Array) -> _LightSums:
    k, q, rank = tests.shape
    total, cross, diagonal = condensed

    def regrouped(moment: Array) -> Array:
        return moment.reshape((rank,) * 4).swapaxes(1, 2).reshape(rank**2, rank**2)

    outer = (tests.swapaxes(1, 2) @ tests).reshape(k, -1)
    diagonal_variance = np.sum(outer @ (diagonal + regrouped(diagonal)) * outer, axis=1)
    pairs = np.einsum("ksa,ktb->kstab", tests, tests).reshape(k * q * q, -1) @ regrouped(cross)
    moments = pairs.reshape(k, q, q, rank, rank).swapaxes(2, 3)
    return _LightSums(tests @ total @ tests.swapaxes(1, 2), diagonal_variance, moments)
