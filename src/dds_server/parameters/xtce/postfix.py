"""Math operations, which XTCE writes in postfix order, as formulas."""

from dds_server.errors import FormatError
from dds_server.formats.xmltree import Node
from dds_server.parameters.formulas.operations import COMPARISONS, OPERATIONS
from dds_server.parameters.formulas.program import Builder
from dds_server.parameters.model import Computed, Reference
from dds_server.parameters.xtce.criteria import Criteria
from dds_server.parameters.xtce.document import NotDecodedError, fault, to_number

_SAME_NAME = (
    *("+", "-", "*", "/", "%", "<<", ">>", "xor", "abs", "min", "max", "ln", *COMPARISONS),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_OPERATIONS = {name: name for name in _SAME_NAME} | {
    "^": "**",
    "log": "log10",
    "e^x": "exp",
    "int": "trunc",
    "&": "and",
    "|": "or",
    "&&": "land",
    "||": "lor",
    "!": "lnot",
}
_SHUFFLES = {"swap": (2, (1, 0)), "drop": (1, ()), "dup": (1, (0, 0)), "over": (2, (0, 1, 0))}
"""How many values each takes from the stack, and which of those it puts back."""
_NO_STEPS = ("AncillaryDataSet", "TriggerSet")


def computed(node: Node, criteria: Criteria) -> Computed:
    """Read a MathOperationCalibrator, or an algorithm's MathOperation."""
    stack = _Stack(criteria)
    for step in node.children:
        if step.tag not in _NO_STEPS:
            stack.take(step)
    return stack.finish(node)


class _Stack:
    """The values that a math operation has so far, each as the number of a formula's step."""

    def __init__(self, criteria: Criteria) -> None:
        self._criteria = criteria
        self._builder = Builder()
        self._values: list[int] = []
        self._references: dict[tuple[str, bool], Reference] = {}

    def take(self, node: Node) -> None:
        """Push an operand, or apply an operator."""
        try:
            if node.tag == "Operator":
                self._operate(node)
            else:
                self._values.append(self._operand(node))
        except FormatError as error:
            if str(error).startswith(node.file):
                raise
            raise fault(node, str(error)) from None  # the builder does not know the place

    def finish(self, node: Node) -> Computed:
        if len(self._values) != 1:
            raise fault(node, f"it must leave one value, and leaves {len(self._values)}")
        formula = self._builder.finish(self._values[0])
        return Computed(formula, tuple(self._references[one] for one in formula.inputs))

    def _operand(self, node: Node) -> int:
        if node.tag == "ValueOperand":
            return self._builder.literal(to_number(node, node.text))
        if node.tag == "ParameterInstanceRefOperand":
            reference = self._criteria.reference(node)
        elif node.tag == "ThisParameterOperand" and self._criteria.own:
            reference = Reference(self._criteria.own, calibrated=False)
        else:
            raise NotDecodedError(node, f"{node.tag} in this math operation")
        self._references[reference.parameter.name, reference.calibrated] = reference
        return self._builder.input(reference.parameter.name, reference.calibrated)

    def _pop(self, node: Node, count: int) -> list[int]:
        if len(self._values) < count:
            raise fault(node, f"{node.text.strip()} has too few values before it")
        taken = self._values[-count:]
        del self._values[-count:]
        return taken

    def _operate(self, node: Node) -> None:
        name = node.text.strip()
        builder = self._builder
        if name in _SHUFFLES:
            count, kept = _SHUFFLES[name]
            taken = self._pop(node, count)
            self._values += [taken[place] for place in kept]
            return
        if name == "1/x":
            result = builder.apply("/", builder.literal(1), *self._pop(node, 1))
        elif name == "y^x":
            result = builder.apply("**", *reversed(self._pop(node, 2)))
        elif operation := _OPERATIONS.get(name):
            result = builder.apply(operation, *self._pop(node, OPERATIONS[operation].operands))
        else:
            raise NotDecodedError(node, f"the operator {name}")
        self._values.append(result)
