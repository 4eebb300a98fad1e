"""Kinds of compiled function for solvers, whose loops are so short that calls would dominate."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba

from lmpc_dist.geometry.arrays import kernel

_P = ParamSpec("_P")
_R = TypeVar("_R")


def bare_kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """A kernel that allocates nothing, and so need not count references to its arrays."""
    return kernel(function, _nrt=False, fastmath={"contract"})


def finite_kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """A kernel that is never given a NaN or an infinity, so that its maxima vectorise."""
    return kernel(function, fastmath=True)


def inner_kernel(function: Callable[_P, _R], liberty: str = "contract") -> Callable[_P, _R]:
    """A bare kernel that only other kernels call. Its machine code is copied into theirs."""
    return kernel(
        function,
        _nrt=False,
        fastmath={"contract", liberty},
        forceinline=True,
        no_cpython_wrapper=True,
    )


def inner_sum(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """An inner kernel whose terms may be added in any order, so that it vectorises."""
    return inner_kernel(function, "reassoc")


def kernel_part(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """A long part of a kernel with one caller. It is compiled only there, and not twice."""
    return cast("Callable[_P, _R]", numba.njit(inline="always")(function))
