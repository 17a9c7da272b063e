"""Comparing positions that vary from packet to packet."""

import math

from dds_server.parameters.model import Bits, Either, Lookup, Scaled, Term

Bounds = tuple[float, float]
"""The least and the most that an amount can be."""


def is_no_later(one: Bits, other: Bits) -> bool:
    """Say whether the first position is sure to be at or before the second, in every packet."""
    shared = set(one.varying) & set(other.varying)
    known: dict[Term, Bounds] = {}
    _, most = _bounds(_without(one, shared), known)
    least, _ = _bounds(_without(other, shared), known)
    return most <= least


def _without(amount: Bits, terms: set[Term]) -> Bits:
    return Bits(amount.fixed, tuple(term for term in amount.varying if term not in terms))


def _bounds(amount: Bits, known: dict[Term, Bounds]) -> Bounds:
    """Return the bounds of an amount. `known` keeps those of its terms, which nested amounts share."""
    for term in amount.varying:
        if term not in known:
            known[term] = _bounds_of_term(term, known)
    least = sum(known[term][0] for term in amount.varying)
    most = sum(known[term][1] for term in amount.varying)
    return amount.fixed + least, amount.fixed + most


def _bounds_of_term(term: Term, known: dict[Term, Bounds]) -> Bounds:
    if isinstance(term, Either):
        amounts = {term.then, term.otherwise}
    elif isinstance(term, Lookup):
        amounts = {*term.amounts.values(), term.otherwise}
    else:
        is_subtracted = isinstance(term, Scaled) and term.times < 0
        return (-math.inf, 0) if is_subtracted else (0, math.inf)
    found = [_bounds(amount, known) for amount in amounts if amount]
    return min(least for least, _ in found), max(most for _, most in found)
