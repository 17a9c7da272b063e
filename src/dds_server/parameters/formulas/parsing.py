"""From the text of a formula to its steps. docs/formulas.md describes the language.

Variables and `if` leave no trace in the steps: after an `if`, a variable is a choice between what its branches gave.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from dds_server.errors import FormatError
from dds_server.formats.text import quote, suggest
from dds_server.parameters.formulas.operations import COMPARISONS, FUNCTIONS
from dds_server.parameters.formulas.program import CHOICE, Builder, Formula
from dds_server.parameters.formulas.tokens import Token, tokens, where

MAX_DEPTH = 40
"""How deep brackets, signs and `if` may lie within each other."""

_LONGEST_NUMBER = 100
_LONGEST_WHOLE_NUMBER = 19
"""In digits. A longer decimal number may not fit 64 bits, and is read as a float."""
_LEVELS = (
    ["lor"],
    ["lxor"],
    ["land"],
    ["or"],
    ["xor"],
    ["and"],
    COMPARISONS,
    ["<<", ">>"],
    ["+", "-"],
    ["*", "/", "%"],
)
_STRENGTH = {sign: strength for strength, signs in enumerate(_LEVELS) for sign in signs}
"""How tightly each operator binds. A sign before a number, and a power, bind tighter still."""
_ALIASES = {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "power": "pow"}
_CONSTANTS = {"true": 1, "false": 0, "pi": math.pi}


@dataclass(frozen=True)
class _State:
    """What the statements so far have done. Each value is the number of a step."""

    variables: dict[str, int] = field(default_factory=dict)
    result: int | None = None
    """The value that was returned, or else that of the last statement."""
    has_returned: int | None = None
    """The step that says whether a `return` was reached, or None if none can have been."""


def parse(text: str) -> Formula:
    """Read a formula. Raises FormatError, which says where the fault is."""
    return _Parser(text).formula()


class _Parser:
    """Reads tokens by recursive descent. A method that reads a value returns the number of its step."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = list(tokens(text))
        self._place = 0
        self._depth = 0
        self._builder = Builder()
        self._state = _State()

    def formula(self) -> Formula:
        self._statements()
        if self._next.kind != "end":
            raise self._unexpected("the end")
        if self._state.result is None:
            raise FormatError("it is empty")
        return self._builder.finish(self._state.result)

    @property
    def _next(self) -> Token:
        return self._tokens[self._place]

    @property
    def _after_next(self) -> Token:
        return self._tokens[self._place + 1]

    def _is_at(self, *signs: str) -> bool:
        return self._next.kind == "sign" and self._next.text in signs

    def _take(self, sign: str) -> bool:
        """Step over a sign if it comes next, and say whether it did."""
        if not self._is_at(sign):
            return False
        self._place += 1
        return True

    def _require(self, sign: str) -> None:
        if not self._take(sign):
            raise self._unexpected(sign)

    def _fault(self, token: Token, what: str) -> FormatError:
        return FormatError(f"{where(self._text, token.place)}: {what}")

    def _unexpected(self, wanted: str) -> FormatError:
        token = self._next
        found = "it ends" if token.kind == "end" else f"{quote(token.text)} stands"
        is_decimal_comma = self._is_at(",") and self._tokens[self._place - 1].kind == "number"
        hint = "; write a decimal point" if is_decimal_comma else ""
        return self._fault(token, f"{found} where {wanted} should{hint}")

    @contextmanager
    def _deeper(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self._fault(self._next, f"it is nested more than {MAX_DEPTH} deep")
        yield
        self._depth -= 1

    def _statements(self) -> None:
        while not self._is_at_end_of_block():
            if self._take("if"):
                self._branches()
            elif not self._take(";"):
                self._statement()
                if not self._is_at_end_of_block() and not self._take(";"):
                    raise self._unexpected("an operator")

    def _is_at_end_of_block(self) -> bool:
        return self._next.kind == "end" or self._is_at("else", "endif")

    def _statement(self) -> None:
        """Read an assignment, a `return` or a value. It sets the result only where nothing has returned yet."""
        token = self._next
        state = self._state
        if self._after_next.kind == "sign" and self._after_next.text == ":=":
            if token.kind != "word" or not token.text.upper().startswith("VAR_"):
                raise self._fault(token, f"{quote(token.text)} is not supported as a variable; those start with VAR_")
            self._place += 2
            value = self._expression()
            state = replace(state, variables=state.variables | {token.text.upper(): value})
        elif self._take("return"):
            value = self._expression()
            state = replace(state, has_returned=self._builder.literal(1))
        else:
            value = self._expression()
            if self._is_at(";") and self._after_next.kind in ("number", "word", "name", "text"):
                raise self._fault(token, "this value is not used; only the last one is the result")
        if self._state.has_returned is not None:
            value = self._choice(self._state.has_returned, self._state.result, value)
        self._state = replace(state, result=value)

    def _branches(self) -> None:
        """Read the rest of an `if`. Both branches start from the state before it."""
        condition = self._expression()
        before = self._state
        self._require("then")
        with self._deeper():
            self._statements()
            then = self._state
            self._state = before
            if self._take("else"):
                self._statements()
        self._require("endif")
        self._state = self._either(condition, then, self._state)

    def _either(self, condition: int, then: _State, otherwise: _State) -> _State:
        """Join the states after the two branches of an `if`."""
        zero = self._builder.literal(0)  # as in SCOS-2000, a variable that a branch has not set is 0
        variables = {
            name: self._choice(condition, then.variables.get(name, zero), otherwise.variables.get(name, zero))
            for name in then.variables | otherwise.variables
        }
        has_returned = None
        if then.has_returned is not None or otherwise.has_returned is not None:
            sides = (zero if state.has_returned is None else state.has_returned for state in (then, otherwise))
            has_returned = self._choice(condition, *sides)
        return _State(variables, self._choice(condition, then.result, otherwise.result), has_returned)

    def _choice(self, condition: int, then: int | None, otherwise: int | None) -> int:
        """Choose between two steps. Where a branch has no result, it is unknown."""
        if then == otherwise and then is not None:
            return then
        sides = (self._builder.unknown() if side is None else side for side in (then, otherwise))
        return self._builder.apply(CHOICE, condition, *sides)

    def _expression(self, weakest: int = 0) -> int:
        """Read for as long as the operators bind at least so tightly."""
        left = self._signed()
        while self._is_at(*_STRENGTH) and _STRENGTH[self._next.text] >= weakest:
            operator = self._next.text
            self._place += 1
            right = self._expression(_STRENGTH[operator] + 1)
            left = self._builder.apply(operator, left, right)
            if operator in COMPARISONS and self._is_at(*COMPARISONS):
                raise self._fault(self._next, "two comparisons in a row; join them with land")
        return left

    def _signed(self) -> int:
        """Read an operand, with any signs before it and any power after it."""
        token = self._next
        with self._deeper():
            if self._take("+"):
                return self._signed()
            if self._take("-"):
                return self._builder.apply("negative", self._signed())
            if self._take("lnot") or self._take("not"):
                return self._negation(token)
            base = self._operand()
            if self._take("**"):
                return self._builder.apply("**", base, self._signed())
            return base

    def _negation(self, token: Token) -> int:
        """Read what follows `not` or `lnot`.

        Languages differ on how far it reaches, and on what `not` does to a number. Neither is guessed.
        """
        operand = self._signed()
        if token.text == "not" and not self._builder.is_truth(operand):
            raise self._fault(token, "not is for a comparison in brackets; lnot says whether a number is 0")
        if self._is_at(*COMPARISONS):
            raise self._fault(token, "put what is negated in brackets")
        return self._builder.apply("lnot", operand)

    def _operand(self) -> int:
        token = self._next
        if self._take("("):
            inner = self._expression()
            self._require(")")
            return inner
        if token.kind in ("sign", "end"):
            raise self._unexpected("a value")
        self._place += 1
        if token.kind == "number":
            return self._builder.literal(self._number(token))
        if token.kind == "text":
            return self._builder.literal(token.text[1:-1])
        if self._take("("):
            return self._call(token)
        return self._named(token)

    def _number(self, token: Token) -> float:
        text = token.text.lower()
        is_hexadecimal = text.startswith("0x")
        if len(text) > _LONGEST_NUMBER or not (is_hexadecimal or math.isfinite(float(text))):
            raise self._fault(token, "the number is too large")
        if is_hexadecimal:
            return int(text, 16)
        if text.isdecimal() and len(text) <= _LONGEST_WHOLE_NUMBER:
            return int(text)
        return float(text)

    def _call(self, token: Token) -> int:
        name = _ALIASES.get(token.text.lower(), token.text.lower())
        if name == "log":
            raise self._fault(token, "log has two meanings; write ln or log10")
        if name not in FUNCTIONS and name != CHOICE:
            raise self._fault(token, f"there is no function {quote(name)}{suggest(name[:100], [*FUNCTIONS, CHOICE])}")
        operands = [self._expression()]
        while self._take(","):
            operands.append(self._expression())
        self._require(")")
        return self._builder.apply(name, *operands)

    def _named(self, token: Token) -> int:
        """Read a variable, a constant, or a parameter with or without .raw or .eng after it."""
        text = token.text
        if text.upper().startswith("GVAR_"):
            raise self._fault(token, "a variable that outlasts the formula (GVAR_) is not supported")
        if text.upper().startswith("VAR_"):
            if text.upper() not in self._state.variables:
                raise self._fault(token, f"{text} has no value yet")
            return self._state.variables[text.upper()]
        if text.lower() in _CONSTANTS:
            return self._builder.literal(_CONSTANTS[text.lower()])
        name, _, view = text.rpartition(".")
        if name and view.lower() == "time":
            raise self._fault(token, "the time of a sample (.time) is not supported")
        if not name or view.lower() not in ("raw", "eng"):
            name = text
            view = "eng"
        return self._builder.input(name.removeprefix("{").removesuffix("}"), calibrated=view.lower() == "eng")
