"""The precision of a spatial and a yearly Matern field of smoothness 1, on a lattice.

With A the cells' areas, L the Laplacian of their links and kappa^2 = 8 / range^2,

    K = kappa^2 A + L        Q = K A^-1 K / (4 pi kappa^2)

is the precision of a field of variance 1 (Lindgren, Rue and Lindstrom, 2011). The spatial field has Q / g,
and the yearly one (R kron Q) / g. R is tridiagonal: each year's field is `carried` times the last, plus an
independent shock. A year with no rows is integrated out of that chain, and has no parameters.

The search is in each ln g, and in the correlation's parameters: ln(range), and atanh(rho) for AR(1).
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._core.linear import sparse
from fishpower._errors import InputError
from fishpower._machine import fits_in_memory, serial_blas
from fishpower.linear.mixed.lattice import Lattice

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FieldKind: TypeAlias = Literal["independent", "ar1", "walk", "constant"]

MAX_RHO = 0.999
_FIRST_RHO = 0.46
# For the factor, its inverse, and the factors that a search and a delta model's other part still hold.
BYTES_AN_ENTRY = 32
_COARSER = (2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 50, 100, 200, 500, 1000, 10_000)


def least_bytes(kind: FieldKind, n_cells: int, n_years: int) -> float:
    """Return about the least memory that a fit needs: that of the fields with no other term.

    A year's cell meets half of the spatial field's, or all of them and a year of others if years are linked.
    """
    if kind == "constant":
        return BYTES_AN_ENTRY * 2.0 * n_cells**1.5
    return BYTES_AN_ENTRY * (0.5 if kind == "independent" else 1.5) * n_years * float(n_cells) ** 2


def coarser_cells(lattice: Lattice, kind: FieldKind, n_years: int, size: float) -> str:
    """Return the remedy for a fit that needs too many bytes. It names a cell that would need few enough."""
    of_other_terms = max(size - least_bytes(kind, lattice.size, n_years), 0)
    for multiple in _COARSER:
        n_cells = lattice.size_if_coarser(multiple)
        # With a margin, since a sparse grid fills in as it grows coarser.
        if fits_in_memory(2 * least_bytes(kind, n_cells, n_years) + of_other_terms * n_cells / lattice.size):
            break
    dx, dy = (multiple * side for side in lattice.sides)
    sides = f"{dx:g}" if dx == dy else f"({dx:g}, {dy:g})"
    linked = " Independent years (field='independent') need less too." if kind in ("ar1", "walk") else ""
    return f"Use larger cells: cell={sides} makes {n_cells:,} of them, which should fit.{linked}"


class FieldEntries(NamedTuple):
    """A value for each pair of parameters that the fields link.

    The pairs of a year are those of Q, in both orders.

    Attributes
    ----------
    spatial : ndarray, shape (pairs,)
    within_years : ndarray, shape (years, pairs)
    between_years : ndarray, shape (years - 1, pairs)
        Between each year and the next. It has no row if the years are independent.
    with_spatial : ndarray, shape (years, cells)
        Between a year's cell and the same cell of the spatial field. P has none, but a density's variance
        needs G there, fished or not.
    """

    spatial: Floats
    within_years: Floats
    between_years: Floats
    with_spatial: Floats

    def flat(self) -> Floats:
        return np.concatenate([values.ravel() for values in self])


class FieldStructure:
    """What stays the same at any variances and range.

    Attributes
    ----------
    lattice : Lattice
    kind : {"independent", "ar1", "walk", "constant"}
    steps : ndarray of int, shape (years,)
        When each year is. The yearly field's levels are the cells of each in turn.
    n_years : int
        Those of the yearly field: 0 if there is none.
    laplacian : sparse array, shape (cells, cells)
    pairs : (ndarray, ndarray) of int
        The cells that Q links: those that are at most two sides apart.
    """

    def __init__(self, lattice: Lattice, kind: FieldKind, steps: Ints) -> None:
        from scipy.sparse import csr_array, diags_array, eye_array

        self.lattice = lattice
        self.kind: FieldKind = kind
        self.steps = steps
        self.n_years = 0 if kind == "constant" else len(steps)
        links = lattice.links()
        self.laplacian = csr_array(diags_array(links.sum(axis=1)) - links)
        near = links + eye_array(lattice.size)
        self.pairs: tuple[Ints, Ints] = (near @ near).tocoo().coords

    @property
    def n_factors(self) -> int:
        return 2 if self.n_years else 1

    @property
    def n_linked_years(self) -> int:
        return self.n_years - 1 if self.kind in ("ar1", "walk") else 0

    def first_correlations(self) -> Floats:
        """Return where the search starts in ln(range) and, for AR(1), in atanh(rho)."""
        log_range = np.log(max(self.lattice.span / 3, self.lattice.typical_side))
        if self.kind != "ar1":
            return np.array([log_range])
        # Across long gaps a modest rho carries nothing, and the criterion would be flat.
        rho = _FIRST_RHO ** (1 / np.diff(self.steps).min())
        return np.array([log_range, np.arctanh(min(rho, MAX_RHO))])

    def correlation_bounds(self) -> tuple[tuple[float, float], ...]:
        """Return the least and the greatest value of each."""
        of_range = np.log(self.lattice.typical_side / 2), np.log(10 * self.lattice.span)
        of_rho = -np.arctanh(MAX_RHO), np.arctanh(MAX_RHO)
        return (of_range, of_rho) if self.kind == "ar1" else (of_range,)

    def split(self, flat: Floats) -> FieldEntries:
        n_pairs = len(self.pairs[0])
        ends = n_pairs * np.cumsum([1, self.n_years, self.n_linked_years])
        spatial, within, between, with_spatial = np.split(flat, ends)
        return FieldEntries(
            spatial,
            within.reshape(-1, n_pairs),
            between.reshape(-1, n_pairs),
            with_spatial.reshape(-1, self.lattice.size),
        )


class PlacedFields(NamedTuple):
    """Fields among a model's parameters.

    Attributes
    ----------
    structure : FieldStructure
    parameters : ndarray of int, shape (1 + years, cells)
        Those of the spatial field, and then of each year's.
    """

    structure: FieldStructure
    parameters: Ints

    def linked_parameters(self) -> tuple[Ints, Ints]:
        """Return the two parameters of each of the FieldEntries."""
        one, other = self.structure.pairs
        spatial = self.parameters[0]
        yearly = self.parameters[1:]
        earlier = yearly[: self.structure.n_linked_years]
        later = yearly[1 : 1 + len(earlier)]
        firsts = FieldEntries(spatial[one], yearly[:, one], earlier[:, one], yearly)
        seconds = FieldEntries(
            spatial[other], yearly[:, other], later[:, other], np.tile(spatial, len(yearly))
        )
        return firsts.flat(), seconds.flat()


class _InSpace:
    """Q at one range.

    Attributes
    ----------
    precision, slope : sparse array, shape (cells, cells)
        Q, and its derivative in ln(range), which is 2 Q - K / pi.
    log_determinant, log_determinant_slope : float
    """

    def __init__(self, structure: FieldStructure, log_range: float) -> None:
        from scipy.sparse import csr_array, diags_array, tril

        areas = structure.lattice.areas
        size = len(areas)
        kappa_squared = 8 * np.exp(-2 * log_range)
        self._masses = kappa_squared * areas
        root = csr_array(diags_array(self._masses) + structure.laplacian)
        self.precision: csr_array = csr_array(root @ diags_array(1 / (4 * np.pi * self._masses)) @ root)
        self.slope: csr_array = csr_array(2 * self.precision - root / np.pi)

        self._lower = tril(root).tocoo()
        layout, factor = self._factorised()
        log_root = 2 * np.log(factor[layout.diagonal]).sum()
        self.log_determinant = float(2 * log_root - np.log(4 * np.pi * self._masses).sum())
        with serial_blas:
            layout.invert(factor)
        self.log_determinant_slope = float(2 * size - 4 * (factor[layout.diagonal] * self._masses).sum())

    def _factorised(self) -> tuple[sparse.Structure, Floats]:
        """K has a narrow band, so its factor is not worth keeping."""
        rows, columns = (indices.astype(np.int32) for indices in self._lower.coords)
        layout = sparse.Structure(len(self._masses), columns, rows)
        factor = np.zeros(layout.size)
        factor[layout.places] = self._lower.data
        with serial_blas:
            if not layout.factorise(factor):
                raise InputError("The fields' range is too long for the arithmetic. Use larger cells.")
        return layout, factor

    def relative_slope_times(self, fields: Floats) -> Floats:
        """Return Q^-1 dQ u = 2 u - 4 kappa^2 K^-1 A u, for each row u of fields."""
        layout, factor = self._factorised()
        solved = np.ascontiguousarray((fields * self._masses).T)
        with serial_blas:
            layout.solve(factor, solved)
        return 2 * fields - 4 * solved.T


class _InTime:
    """R at one rho.

    Attributes
    ----------
    precision, slope : ndarray, shape (years, years)
        R, and its derivative in atanh(rho).
    log_determinant, log_determinant_slope : float
    """

    def __init__(self, structure: FieldStructure, rho: float) -> None:
        count = structure.n_years
        gaps = np.diff(structure.steps[:count])
        carried = np.zeros(len(gaps))
        carried_slopes = np.zeros(len(gaps))
        shocks = np.ones(count)  # their variances
        if structure.kind == "walk":
            carried[:] = 1
            shocks[1:] = gaps
        elif structure.kind == "ar1":
            carried = rho**gaps
            carried_slopes = gaps * rho ** (gaps - 1) * (1 - rho**2)
            shocks[1:] = 1 - carried**2
        log_shock_slopes = np.append(0, -2 * carried * carried_slopes)[:count] / shocks
        # R = D' diag(1 / shocks) D, where D takes the fields to their shocks.
        differences = (np.eye(len(gaps) + 1) - np.diag(carried, -1))[:count, :count]
        scaled = differences / shocks[:, None]
        half_slope = -np.diag(carried_slopes, -1)[:count, :count].T @ scaled
        self.precision = differences.T @ scaled
        self.slope = half_slope + half_slope.T - differences.T @ (log_shock_slopes[:, None] * scaled)
        self.log_determinant = float(-np.log(shocks).sum())
        self.log_determinant_slope = float(-log_shock_slopes.sum())


class _Kronecker(NamedTuple):
    """The matrix with the blocks `spatial` times S for the spatial field, and `years` kron S for the yearly.

    Attributes
    ----------
    spatial : float
    years : ndarray, shape (years, years)
    in_space : sparse array, shape (cells, cells)
        S.
    """

    spatial: float
    years: Floats
    in_space: csr_array

    def times(self, fields: Floats) -> Floats:
        """Multiply an array of shape (1 + years, cells, k), whose first row is the spatial field."""
        product = np.stack([self.in_space @ field for field in fields])
        product[0] *= self.spatial
        product[1:] = np.einsum("st,tck->sck", self.years, product[1:])
        return product

    def entries(self, structure: FieldStructure) -> FieldEntries:
        values = self.in_space[structure.pairs]
        return FieldEntries(
            self.spatial * values,
            np.outer(self.years.diagonal(), values),
            np.outer(self.years.diagonal(1)[: structure.n_linked_years], values),
            np.zeros((structure.n_years, structure.lattice.size)),
        )


class FieldPrecision:
    """The fields' block of P, and its derivatives.

    Its p parameters are the ln g of each field, and then those of the correlation. An array of fields has the
    shape (1 + years, cells, ...), with the spatial field first.

    Attributes
    ----------
    log_determinant : float
    log_determinant_slopes : ndarray, shape (p,)
    """

    def __init__(self, structure: FieldStructure, ratios: Floats, correlations: Floats) -> None:
        self._structure = structure
        self._space = space = _InSpace(structure, correlations[0])
        self._time = time = _InTime(structure, np.tanh(correlations[-1]))
        n_cells = structure.lattice.size
        n_years = structure.n_years
        spatial = 1 / ratios[0]
        years = time.precision / ratios[-1]
        self._whole = _Kronecker(spatial, years, space.precision)
        counts = np.array([n_cells, n_years * n_cells][: len(ratios)])
        self.log_determinant = float(
            (1 + n_years) * space.log_determinant + n_cells * time.log_determinant - counts @ np.log(ratios)
        )

        self._slopes = [_Kronecker(-spatial, 0 * years, space.precision)]
        if n_years:
            self._slopes.append(_Kronecker(0, -years, space.precision))
        self._slopes.append(_Kronecker(spatial, years, space.slope))
        log_slopes = [*-counts, (1 + n_years) * space.log_determinant_slope]
        if structure.kind == "ar1":
            self._slopes.append(_Kronecker(0, time.slope / ratios[-1], space.precision))
            log_slopes.append(n_cells * time.log_determinant_slope)
        self.log_determinant_slopes = np.array(log_slopes)

    def entries(self) -> FieldEntries:
        return self._whole.entries(self._structure)

    def times(self, fields: Floats) -> Floats:
        return self._whole.times(fields)

    def slopes_times(self, fields: Floats) -> list[Floats]:
        """Return dP u for each parameter."""
        return [slope.times(fields) for slope in self._slopes]

    def relative_slopes_times(self, fields: Floats) -> list[Floats]:
        """Return P^-1 dP u for each parameter. fields has the shape (1 + years, cells)."""
        is_spatial = np.arange(len(fields))[:, None] == 0
        products = [np.where(is_spatial, -fields, 0)]
        if self._structure.n_years:
            products.append(np.where(is_spatial, 0, -fields))
        products.append(self._space.relative_slope_times(fields))
        if self._structure.kind == "ar1":
            in_time = np.linalg.solve(self._time.precision, self._time.slope)
            products.append(
                np.vstack([np.zeros_like(fields[0]), np.einsum("st,tc->sc", in_time, fields[1:])])
            )
        return products

    def traces(self, inverse: FieldEntries) -> Floats:
        """Return trace(G dP) for each parameter, from G where the fields link."""
        # An entry between years stands for its mirror image too.
        flat = inverse._replace(between_years=2 * inverse.between_years).flat()
        return np.array([(flat * slope.entries(self._structure).flat()).sum() for slope in self._slopes])
