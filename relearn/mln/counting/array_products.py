"""Counts a conjunction over small domains by multiplying 0/1 arrays.

A query costs milliseconds whatever it counts, and a search asks for a hundred thousand counts.
Where a relation fits in a small array, a matrix product gives the same numbers in microseconds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from relearn.logic.clauses import Literal, Signature
from relearn.logic.terms import Term, Var
from relearn.mln.data.coding import Atoms, Coding

MAX_CELLS = 4_000_000
"""The largest array, over all worlds together."""
MAX_PRODUCTS = 1_000_000_000
"""The most multiplications in one matrix product."""


class _Factor(NamedTuple):
    """An array with an axis for the world and each variable. It depends only on `axes`."""

    axes: frozenset[int]
    array: np.ndarray


class _DoesNotFit(Exception):
    pass


class Contractor:
    """Sums a body's variables out one at a time, the cheapest first."""

    def __init__(self, coding: Coding, facts: Callable[[Signature], Atoms]) -> None:
        self._coding = coding
        self._facts = facts
        self._arrays: dict[tuple[Signature, bool], np.ndarray] = {}

    def count(
        self, body: Sequence[Literal], variables: Sequence[Var], types: Mapping[Var, str]
    ) -> np.ndarray | None:
        """The groundings for each key of `variables`, or None if some step would be too large."""
        order = [*variables, *(v for v in types if v not in variables)]
        shape = self._coding.shape([types[v] for v in order])
        axis_of = {variable: axis for axis, variable in enumerate(order, 1)}
        factors = [self._factor(literal, axis_of, shape) for literal in body]
        summed = set(range(len(variables) + 1, len(shape)))
        try:
            while summed:
                axis = min(sorted(summed), key=lambda a: _size(_around(factors, a), shape))
                summed.remove(axis)
                inside = [factor for factor in factors if axis in factor.axes]
                factors = [factor for factor in factors if axis not in factor.axes]
                factors.append(_summed_out(inside, axis, shape))
            return _product(factors, shape).array.ravel()
        except _DoesNotFit:
            return None

    def _factor(
        self, literal: Literal, axis_of: Mapping[Var, int], shape: tuple[int, ...]
    ) -> _Factor:
        array = self._array(literal.signature, literal.negated)
        terms: list[Term] = list(literal.args)
        for position in reversed(range(len(terms))):
            if not isinstance(terms[position], Var):
                type_name = self._facts(literal.signature).types[position]
                codes = self._coding.constant(type_name, terms.pop(position))  # type: ignore[arg-type]
                array = np.moveaxis(array, position + 1, 1)[np.arange(len(codes)), codes]
        labels = [axis_of[term] for term in terms]  # type: ignore[index]
        axes = frozenset(labels)
        if labels != sorted(axes):  # Transposes, and takes the diagonal of a repeated variable.
            array = np.einsum(array, [0, *labels], [0, *sorted(axes)])
        return _Factor(axes, array.reshape(_spread(axes, shape)))

    def _array(self, predicate: Signature, negated: bool) -> np.ndarray:
        """Cells beyond a world's domain are 0 under either sign."""
        if (predicate, negated) not in self._arrays:
            facts = self._facts(predicate)
            array = np.zeros(self._coding.cells(facts.types))
            if negated:
                array[self._coding.everything(facts.types).keys()] = 1
            array[facts.keys()] = not negated
            self._arrays[predicate, negated] = array.reshape(self._coding.shape(facts.types))
        return self._arrays[predicate, negated]


def _spread(axes: frozenset[int], shape: tuple[int, ...]) -> list[int]:
    return [size if axis in axes or not axis else 1 for axis, size in enumerate(shape)]


def _size(axes: frozenset[int], shape: tuple[int, ...]) -> int:
    return shape[0] * math.prod([shape[axis] for axis in axes])


def _around(factors: Sequence[_Factor], axis: int) -> frozenset[int]:
    return frozenset().union(*[factor.axes for factor in factors if axis in factor.axes])


def _product(factors: Sequence[_Factor], shape: tuple[int, ...]) -> _Factor:
    axes, array = factors[0]
    for factor in factors[1:]:
        axes |= factor.axes
        if _size(axes, shape) > MAX_CELLS:
            raise _DoesNotFit
        array = array * factor.array
    return _Factor(axes, array)


def _summed_out(factors: list[_Factor], axis: int, shape: tuple[int, ...]) -> _Factor:
    if len(factors) == 1:
        return _Factor(factors[0].axes - {axis}, factors[0].array.sum(axis, keepdims=True))
    factors.sort(key=lambda factor: factor.array.size)
    widest = factors.pop()
    within = [factor for factor in factors[:-1] if factor.axes <= widest.axes]
    others = [factor for factor in factors[:-1] if not factor.axes <= widest.axes]
    left, right = _product([*within, widest], shape), _product([*others, factors[-1]], shape)
    axes = (left.axes | right.axes) - {axis}
    if _size(axes, shape) > MAX_CELLS or _size(axes, shape) * shape[axis] > MAX_PRODUCTS:
        raise _DoesNotFit
    batch = sorted(left.axes & right.axes - {axis})
    rows, columns = sorted(left.axes - right.axes), sorted(right.axes - left.axes)
    matrices = _matrices(left, batch, rows, [axis]) @ _matrices(right, batch, [axis], columns)
    order = [0, *batch, *rows, *columns]
    array = matrices.reshape([shape[a] for a in order])
    array = array.transpose(sorted(range(len(order)), key=order.__getitem__))
    return _Factor(axes, array.reshape(_spread(axes, shape)))


def _matrices(factor: _Factor, batch: list[int], rows: list[int], columns: list[int]) -> np.ndarray:
    array = factor.array
    order = [0, *batch, *rows, *columns]
    order += [axis for axis in range(array.ndim) if axis not in order]
    height, width = (math.prod([array.shape[a] for a in axes]) for axes in (rows, columns))
    return array.transpose(order).reshape(-1, height, width)
