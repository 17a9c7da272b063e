"""Finding what the telemetry part of a file says that nothing here reads."""

from collections.abc import Iterator

from dds_server.formats.xmltree import Node

_READ = """
    ParameterTypeSet ParameterSet Parameter ParameterProperties ValidityCondition LongDescription UnitSet Unit
    IntegerParameterType FloatParameterType EnumeratedParameterType BooleanParameterType StringParameterType
    BinaryParameterType AbsoluteTimeParameterType RelativeTimeParameterType ArrayParameterType AggregateParameterType
    IntegerDataEncoding FloatDataEncoding StringDataEncoding BinaryDataEncoding Encoding ReferenceTime Epoch
    ByteOrderList Byte SizeInBits Fixed Variable LeadingSize TerminationChar EnumerationList Enumeration ValidRange
    MemberList Member DimensionList Dimension StartingIndex EndingIndex
    FixedValue DynamicValue LinearAdjustment DiscreteLookupList DiscreteLookup ParameterInstanceRef
    DefaultCalibrator ContextCalibratorList ContextCalibrator Calibrator PolynomialCalibrator Term SplineCalibrator
    SplinePoint ContainerSet SequenceContainer BaseContainer BinaryEncoding EntryList ParameterRefEntry
    ArrayParameterRefEntry ContainerRefEntry LocationInContainerInBits RepeatEntry Count Offset
    AlgorithmSet MathAlgorithm MathOperation ValueOperand ThisParameterOperand ParameterInstanceRefOperand Operator
"""
_ANSWERED_FOR = """
    RestrictionCriteria IncludeCondition ContextMatch Comparison ComparisonList BooleanExpression OffsetFrom include
    MathOperationCalibrator DefaultAlarm ContextAlarmList BinaryContextAlarmList FromBinaryTransformAlgorithm
"""
"""Whatever cannot be used in these is reported by the code that reads them."""

_READ_TAGS = frozenset(_READ.split())
_ANSWERED_FOR_TAGS = frozenset(_ANSWERED_FOR.split())
_UNUSED_ATTRIBUTES = ("initialValue", "changeThreshold", "idlePattern", "restrictionPattern")
_WITH_STATES = ("EnumeratedParameterType", "BooleanParameterType")


def unused_in(parent: Node) -> Iterator[tuple[str, Node]]:
    """Give the name of each element or attribute that is not used, with its place."""
    for node in parent.children:
        if node.tag in _READ_TAGS:
            for name in _UNUSED_ATTRIBUTES:
                if name in node.attributes:
                    yield name, node
            yield from unused_in(node)
        elif node.tag not in _ANSWERED_FOR_TAGS:
            yield node.tag, node
    if parent.tag in _WITH_STATES:
        for path in ("*/DefaultCalibrator", "*/ContextCalibratorList", "ValidRange"):
            for node in parent.all(path):
                yield f"{node.tag} in {parent.tag}", node
