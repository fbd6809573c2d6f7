"""The moments of a quantile whose outcome lies in a bracket: ``P(hi < x'θ | z) <= q <= P(lo <= x'θ | z)``.

An *edge* is an end of a bracket at one value of x. It is *crossed* if the fit lies outside the bracket on
that side. An instrument's positive part weighs crossed upper edges against q, and its negative part crossed
lower edges against 1 - q. At the truth, each row's term is at most ``h (1{y <= x'θ} - q)``, which has the
variance ``q (1 - q) h²`` whatever the bracket.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ... import settings
from ...arrays import Array, covariance_root
from ...problems.base import Layout, MomentProblem
from ...problems.bootstrap import Bootstrap, unit_order
from ...problems.margins import MarginProblem, Margins, Walls
from ...problems.sampling import Sampling
from ...problems.separable import ModelMoments, SeparableProblem
from ...problems.space import ParameterSpace

# Margins are exact among at least so many edges nearest to the fit. The second number stands for all others.
_NEAREST, _OTHERS = 3000, 1000
# A margin's slope is the mean x over this many standard errors on each side.
_BAND = 2.0
# Where edges are many and light, that is at least this over n^¼ of the moment's weight.
_SMOOTH_BAND = 0.8
# This part of the band shows how wide it should be, and rows this many times further out do not count.
_CLOSE = 4.0
# A moment's slope comes from this over n^⅕ of the edges, the rate that suits a density.
_DENSITY_BAND = 1.5
# A bandwidth below this share of the usual one shows a flat fit.
_FLAT = 0.2
# Steps are coarse if a tenth of the rows lie on edges that each hold this many times √n rows, and three.
_HEAVY, _HEAVY_SHARE = 0.25, 0.1


class Edges:
    """`x` is in the coordinates of theta, and the n by 2 `ends` are net of the fit at 0.

    Rows with the same `places` have the same x. A fit within `touch` of an edge only touches it.
    """

    def __init__(
        self,
        x: Array,
        ends: Array,
        places: Array,
        instruments: Any,
        q: float,
        sampling: Sampling,
        touch: float,
    ) -> None:
        self.sampling, self.q, self.touch, nobs = sampling, q, touch, sampling.nobs
        signed = sparse.csr_array(sparse.hstack([-instruments, instruments]))
        by_side = signed.minimum(0) * -1, signed.maximum(0)
        self._allowed = (1 - q) * by_side[0] + q * by_side[1]
        weights = sparse.diags_array(sampling.row_weights)
        self.known = q * (1 - q) * ((weights @ signed).T @ (weights @ signed)).toarray() / nobs
        finite = np.flatnonzero(np.isfinite(ends.T.ravel()))
        self._rows, side, values = finite % nobs, finite // nobs, ends.T.ravel()[finite]
        key = 2 * places[self._rows] + side + 1j * values
        _, first, self._edge, counts = np.unique(key, True, True, True)
        sign = 2.0 * side[first] - 1
        #: An edge's distance outside the fit is ``reach + normals @ theta``.
        self.reach, self.normals = sign * values[first], -sign[:, None] * x[self._rows[first]]
        self._by_column = np.ascontiguousarray(self.normals.T)
        self._terms = sparse.csr_array(sparse.vstack(by_side))[finite]
        merging = sparse.csr_array(
            (weights.diagonal()[self._rows] / nobs, (self._edge, np.arange(len(finite)))),
            (len(first), len(finite)),
        )
        self.mass = sparse.csr_array(merging @ self._terms)
        self.totals, self.allowed = self.mass.sum(axis=0), (weights @ self._allowed).sum(axis=0) / nobs
        self.to_moments = sparse.csr_array(self.mass.T)
        is_heavy = counts >= max(_HEAVY * np.sqrt(nobs), 3)
        self.is_coarse = bool(counts[is_heavy].sum() > _HEAVY_SHARE * len(finite))

    def distances(self, theta: Array) -> Array:
        """They are negative for crossed edges. One that the fit only touches is not crossed."""
        return theta @ self._by_column + self.reach + self.touch

    def row_variances(self, crossed: Array, mean: Array) -> Array:
        """Return those of independent rows, without a pass over them."""
        gains, base, squares = self._second_moments
        plain, second = np.split(gains @ crossed + base, 2)
        return second - mean * (2 * plain - squares * mean)

    @cached_property
    def _second_moments(self) -> tuple[Any, Array, float]:
        """What each edge adds to the means of the terms and of their squares, under squared weights."""
        squares = self.sampling.nobs * self.sampling.shares**2
        merging = sparse.csr_array((squares[self._rows], (self._edge, np.arange(len(self._edge)))))
        gains = sparse.hstack([self._terms, self._terms * (self._terms - 2 * self._allowed[self._rows])])
        base = np.append(-squares @ self._allowed, squares @ self._allowed.power(2))
        return sparse.csr_array((merging @ gains).T), base, float(squares.sum())

    def scores(self, crossed: Array) -> Array:
        sums, allowed = self._by_cluster
        totals = (sums @ crossed).reshape(allowed.shape) - allowed
        return (totals - np.outer(self.sampling.shares, totals.sum(axis=0))) / self.sampling.size.root_n

    @cached_property
    def _by_cluster(self) -> tuple[Any, Array]:
        sampling, terms = self.sampling, sparse.coo_array(self._terms)
        rows, width = self._rows[terms.row], terms.shape[1]
        values = terms.data if sampling.weights is None else terms.data * sampling.weights[rows]
        places = (
            (rows if sampling.groups is None else sampling.groups[rows]) * width + terms.col,
            self._edge[terms.row],
        )
        sums = sparse.csr_array((values, places), (sampling.size.n_clusters * width, len(self.reach)))
        return sums, sampling.by_cluster(self._allowed.toarray(), sampling.weights)


class _Ramps(NamedTuple):
    """The crossed mass with each step spread by Epanechnikov's kernel."""

    edges: Edges
    width: float

    def values(self, theta: Array) -> Array:
        place = np.clip(self.edges.distances(theta) / self.width, -1.0, 1.0)
        return self.edges.to_moments @ (0.5 - place * (0.75 - 0.25 * place * place))

    def slopes(self, theta: Array) -> Array:
        place = self.edges.distances(theta) / self.width
        near = np.flatnonzero(np.abs(place) < 1)
        kernel = 0.75 * (1 - place[near] ** 2) / self.width
        return -(self.edges.mass[near].T @ (kernel[:, None] * self.edges.normals[near]))


class QuantileProblem(MarginProblem):
    """The variance is known if the rows are independent, and the model conditional or for the median.

    Otherwise a moment has its own at theta, and at least the known one. Cluster g of the `edges` is the
    model's ``units[g]``.
    """

    def __init__(
        self,
        edges: Edges,
        units: Array,
        space: ParameterSpace,
        bootstrap: Bootstrap,
        starts: Array,
        lobes: Array,
        is_conditional: bool,
        are_linear: bool,
    ) -> None:
        super().__init__(Layout(len(edges.totals)), space, edges.sampling.size, bootstrap, starts=starts)
        self._edges, self._is_clustered = edges, edges.sampling.groups is not None
        self.is_differentiable, self.lobes = not edges.is_coarse, lobes
        self._is_known = not self._is_clustered and (is_conditional or edges.q == 0.5)
        self.has_dear_margins = not edges.is_coarse and len(edges.reach) > 2 * (_NEAREST + _OTHERS)
        self.roughness = settings.MARGIN_ROUGHNESS * (not edges.is_coarse)
        self.has_linear_margins = are_linear
        self._least, self._units = np.diag(edges.known), units

    def moments(self, theta: Array) -> tuple[Array, Array]:
        return self._recent("moments", theta, self._moments)

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        slopes = self._recent("slopes", theta, self._slopes)
        return slopes, np.zeros_like(slopes)

    def covariance(self, theta: Array) -> Array:
        if self._is_known:
            return self._edges.known
        scores, short = self._scores(theta)
        return scores.T @ scores + self._edges.known * np.outer(short, short)

    def process(self, theta: Array) -> Array:
        if self._is_resampled:
            return self.bootstrap.multiply(self.scorer()(theta)) / self.moments(theta)[1]
        if self._is_known:
            return self._once("draws", lambda: self.bootstrap.multiply(self._root(theta)))
        scores, short = self._scores(theta)
        factor = np.vstack([self._known_root * short, scores[self._own_order()]])
        return self.bootstrap.multiply(factor) / self.moments(theta)[1]

    def process_at(self, thetas: Array, draws: Array) -> tuple[Array, Array]:
        """The draws of one point stand for those of all, which leaves a search among them less to gain."""
        held = self._once("process at the start", lambda: self.process(self.space.center))
        return np.array([self.studentized(theta) for theta in thetas]), held[draws]

    def scorer(self) -> Callable[[Array], Array]:
        places = np.argsort(self._units)
        return lambda theta: self._scores(theta)[0][places]

    def unit_order(self) -> Array:
        return self._units[self._own_order()]

    def margins(self, theta: Array, level: float) -> Margins:
        """Return how far all brackets could be narrowed before each moment passes the level."""
        edges, (mean, sd) = self._edges, self.moments(theta)
        error, distances = sd / self.size.root_n, self._last("distances", theta, edges.distances)
        share = 0.0 if edges.is_coarse else _SMOOTH_BAND / self.size.nobs**0.25
        chosen, mass = self._summary(
            distances, mean + edges.allowed, max(_NEAREST, int(2.5 * share * len(distances)))
        )
        columns = np.repeat(np.arange(len(mean)), np.diff(mass.indptr))
        running = np.append(0.0, np.cumsum(mass.data))
        limit = running[mass.indptr[:-1]] + np.maximum(edges.allowed + level * error, 0.0) + settings.ON_LIMIT
        band = np.maximum(_BAND * error, share * edges.totals)
        first, last = mass.indptr[:-1], mass.indptr[1:] - 1
        if not (has_limit := limit < running[last + 1]).any():
            return Margins(
                np.full(len(mean), settings.OFF_THE_SCALE), np.zeros((len(mean), len(theta))), 0 * sd
            )

        def distance_at(heights: Array) -> Array:
            places = np.clip(np.searchsorted(running, heights, "right") - 1, first, last)
            return distances[chosen[mass.indices[np.maximum(places, 0).clip(max=len(columns) - 1)]]]

        values = distance_at(limit)
        width, close = (
            np.minimum(distance_at(limit + each) - values, values - distance_at(limit - each))
            for each in (band, band / _CLOSE)
        )
        low, high = (limit - band)[columns], (limit + band)[columns]
        mass.data = np.maximum(np.minimum(running[1:], high) - np.maximum(running[:-1], low), 0.0)
        # The band may reach across a gap, to rows that no step of this length could bring to the level.
        mass.data *= np.abs(distances[chosen][mass.indices] - values[columns]) <= _CLOSE**2 * close[columns]
        slopes = mass.T @ edges.normals[chosen] / np.maximum(mass.sum(axis=0), settings.TINY)[:, None]
        # Aiming at the edge itself, and not just past it, keeps rounding from deciding.
        values = np.where(values < 0, values, np.maximum(values - edges.touch / 2, 0.0))
        values[~has_limit] = settings.OFF_THE_SCALE * (1 + np.abs(theta).max())
        return Margins(
            values, slopes * has_limit[:, None], width * error / band * has_limit * (not edges.is_coarse)
        )

    def walls(self, theta: Array, count: int) -> Walls:
        edges, distances = self._edges, self._edges.distances(theta) - self._edges.touch / 2
        near = np.argsort(np.abs(distances), kind="stable")[:count]
        jumps = edges.mass[near].toarray() * self.size.root_n / self.moments(theta)[1]
        return Walls(distances[near], edges.normals[near], jumps)

    def smoothed(self, theta: Array, share: float, is_anchored: bool) -> MomentProblem:
        ramps, (mean, sd) = (
            _Ramps(self._edges, max(share * self._bandwidth(theta), self.usual_unit)),
            self.moments(theta),
        )
        level = mean - ramps.values(theta) if is_anchored else -self._edges.allowed
        rest = self.layout, self.space, self.size, self.bootstrap
        return SeparableProblem(level, np.diag(sd**2), ModelMoments(ramps.values, ramps.slopes), *rest)

    def _summary(self, distances: Array, crossed: Array, count: int) -> tuple[Array, Any]:
        """Return some edges in order of distance, and their mass. A few far ones stand for them all."""
        edges, size = self._edges, np.abs(distances)
        if len(distances) <= count + _OTHERS:
            chosen = np.argsort(distances, kind="stable")
            return chosen, sparse.csc_array(edges.mass[chosen])
        is_chosen = size <= (reach := np.partition(size, count)[count])
        is_chosen[:: len(distances) // _OTHERS] = True
        chosen = np.flatnonzero(is_chosen)
        chosen = chosen[np.argsort(distances[chosen])]
        mass, zone = (
            sparse.csc_array(edges.mass[chosen]),
            np.digitize(distances[chosen], [-reach, 0.0, np.nextafter(reach, np.inf)]),
        )
        key = 4 * np.repeat(np.arange(len(crossed)), np.diff(mass.indptr)) + zone[mass.indices]
        held = np.bincount(key, mass.data, 4 * len(crossed)).reshape(-1, 4)
        # A moment with no far edge among those few has its far mass on the near ones.
        wanted = np.column_stack([crossed, edges.totals - crossed])
        far, near = held[:, [0, 3]], held[:, 1:3]
        on_far = np.maximum(wanted - near, 0.0) / np.maximum(far, settings.TINY) * (far > 0)
        on_near = np.where(far > 0, 1.0, wanted / np.maximum(near, settings.TINY) * (near > 0))
        mass.data *= np.column_stack([on_far[:, 0], on_near, on_far[:, 1]]).ravel()[key]
        return chosen, mass

    def _moments(self, theta: Array) -> tuple[Array, Array]:
        edges = self._edges
        mean = edges.to_moments @ (crossed := self._crossed(theta)) - edges.allowed
        if self._is_known:
            return mean, np.sqrt(self._least)
        if self._is_clustered:
            return mean, np.sqrt(np.maximum(np.sum(self._scores(theta)[0] ** 2, axis=0), self._least))
        return mean, np.sqrt(np.maximum(edges.row_variances(crossed, mean), self._least))

    def _crossed(self, theta: Array) -> Array:
        return 1.0 * (self._last("distances", theta, self._edges.distances) < 0)

    def _scores(self, theta: Array) -> tuple[Array, Array]:
        """Return the clusters' scores, and the root of the share of the least variance that they lack."""

        def compute(at: Array) -> tuple[Array, Array]:
            scores = self._edges.scores(self._crossed(at))
            return scores, np.sqrt(np.maximum(1 - np.einsum("gj,gj->j", scores, scores) / self._least, 0.0))

        return self._last("scores", theta, compute)

    def _own_order(self) -> Array:
        return self._once("order", lambda: unit_order(self._scores(self.space.center)[0]))

    def _slopes(self, theta: Array) -> Array:
        return _Ramps(self._edges, self._bandwidth(theta)).slopes(theta) * (not self.jumps_at(theta))

    def jumps_at(self, theta: Array) -> bool:
        """They do where a flat fit lies along the edges of many rows."""
        return self._bandwidth(theta) <= _FLAT * self._once(
            "width", lambda: self._bandwidth(self.space.center)
        )

    def _bandwidth(self, theta: Array) -> float:
        size = np.abs(self._last("distances", theta, self._edges.distances))
        share = min(_DENSITY_BAND / self.size.nobs**0.2, 1.0)
        return max(float(np.quantile(size, share)) if len(size) else 0.0, settings.STAYS_PUT)

    @cached_property
    def _known_root(self) -> Array:
        return covariance_root(self._edges.known)

    @property
    def _draws_are_joint(self) -> bool:
        return self._is_known or super()._draws_are_joint
