"""The parts of positions and sizes that vary from packet to packet, in bits, at each place of a decoder."""

from typing import TYPE_CHECKING

import numpy as np

from dds_server.parameters import raw
from dds_server.parameters.model import LONGEST_PACKET, Delimited, Either, Lookup, Scaled, Span, Term
from dds_server.parameters.values import Values

if TYPE_CHECKING:
    from dds_server.parameters.decoder import Decoder


def measure(decoder: "Decoder", term: Term) -> Values:
    """Work out one term of a position or a size."""
    match term:
        case Scaled():
            return _scaled(decoder, term)
        case Either():
            return _either(decoder, term)
        case Lookup():
            return _looked_up(decoder, term)
        case Span():
            return decoder.span(term.group)
        case Delimited():
            return _delimited(decoder, term)


def _scaled(decoder: "Decoder", term: Scaled) -> Values:
    """Scale a field's value. The amount is unknown unless that gives a whole number that a packet has room for."""
    value = decoder.value(term.value)
    number = value.data.astype(np.float64) * term.slope + term.intercept
    is_usable = value.known & (number >= 0) & (number <= LONGEST_PACKET) & (number % 1 == 0)
    return Values(np.where(is_usable, number, 0).astype(np.int64) * term.times, is_usable)


def _either(decoder: "Decoder", term: Either) -> Values:
    truth = decoder.truth(term.condition)
    then = decoder.amount(term.then)
    otherwise = decoder.amount(term.otherwise) if term.otherwise else decoder.missing(then.data.dtype)
    known = truth.known & np.where(truth.data, then.known, otherwise.known)
    return Values(np.where(truth.data, then.data, otherwise.data), known)


def _looked_up(decoder: "Decoder", term: Lookup) -> Values:
    """Take the amount for each place's key. One that varies is worked out only at the places that have its key."""
    key = decoder.value(term.value)
    distinct, which = np.unique(key.data, return_inverse=True)
    amounts = [term.amounts.get(one, term.otherwise) for one in distinct.tolist()]
    sizes = np.array([amount.fixed if amount else 0 for amount in amounts], np.int64)
    has_an_amount = np.array([amount is not None for amount in amounts], bool)
    found = Values(sizes[which], key.known & has_an_amount[which])
    # A part that measured all earlier lookups again would double the work with each of them.
    measured = dict(decoder.measured)
    for number, amount in enumerate(amounts):
        if amount and amount.varying:
            places = np.flatnonzero(which == number)
            part = decoder.part(places)
            part.measured = {earlier: values[places] for earlier, values in measured.items()}
            own = part.amount(amount)
            found.data[places] = own.data
            found.known[places] &= own.known
    return found


def _delimited(decoder: "Decoder", term: Delimited) -> Values:
    """Find the size of a text by looking for its end in the rest of each packet."""
    packets = decoder.packets
    start = decoder.position(term.start, term.group)
    found = decoder.missing()
    room = (8 * packets.sizes - start.data) // 8 * 8
    terminator_size = 0 if term.encoding.size_tag else len(term.encoding.terminator)
    for place in np.flatnonzero(start.known & (start.data >= 0) & (room > 0)).tolist():
        first_bit = int(8 * packets.starts[place] + start.data[place])
        rest = raw.octets_at(packets.data, first_bit, int(room[place]))
        if span := raw.text_span(rest, term.encoding):
            _, end = span
            found.data[place] = 8 * (end + terminator_size)
            found.known[place] = True
    return found
