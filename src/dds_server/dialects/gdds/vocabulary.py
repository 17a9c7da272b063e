"""The words of section 7.1.3 and the errors of appendix B."""

from dds_server.model.filters import Field
from dds_server.model.refusal import Reason

NAME = "gdds"

KEYWORDS = {
    "SourcePktsGenTime": Field.TIME,
    "S2KpktsGenTime": Field.RECEIVED,
    "Type": Field.TYPE,
    "SubType": Field.SUBTYPE,
    "P1Val": Field.P1,
    "P2Val": Field.P2,
    "ExecutionTime": Field.EXECUTION,
    "UplinkTime": Field.UPLINK,
    "Name": Field.NAME,
    "TimeSpan": Field.VALIDITY,
    "Release": Field.RELEASE,
    "Issue": Field.ISSUE,
    "CreationTime": Field.CREATED,
}
OTHER_SPELLINGS = {"MaxVolumeSize": "VolumeSize", "S2KPktsGenTime": "S2KpktsGenTime", "binary": "bin"}
"""The standard's tables and its appendix I have these too. An acknowledgement repeats the one that was used."""
FILTERS_NOT_SERVED = ("Validity", "EventTime", "VolumeSize")
KEYWORD_NOT_SERVED = "TimeType"
FORMAT_NOT_SERVED = "RMCS_SPECIAL"
"""Appendix I has these, and the standard does not say what they do."""
TYPE_NOT_SERVED = "EVT"
"""The standard does not say what this data type is. With APIDs as its source, it is our list of events."""
SHAPE_KEYWORDS = {"Interval": "every", "Fill": "fill", "Changes": "changes", "Severity": "severity", "Search": "search"}
"""Our own keywords, for answers about parameters."""
KEYWORD_OF = {field: keyword for keyword, field in KEYWORDS.items()}
OPERATIONS = {"OP_LT": "<", "OP_LTE": "<=", "OP_EQ": "=", "OP_GTE": ">=", "OP_GT": ">"}

ERRORS = {
    Reason.UNKNOWN_SOURCE: (1, "Unrecognised data source."),
    Reason.UNKNOWN_TYPE: (2, "Unrecognised data type."),
    Reason.WRONG_COMBINATION: (3, "Illegal combination of data source/type."),
    Reason.NO_ACCESS: (4, "No access rights to requested data SOURCE.TYPE."),
    Reason.BAD_TARGET: (5, "Illegal target filename specified."),
    Reason.BAD_START: (6, "Illegal start date/time format."),
    Reason.BAD_END: (7, "Illegal end date/time format."),
    Reason.START_AFTER_END: (8, "Start time greater than end time."),
    Reason.BAD_SAMPLE_RATE: (9, "Illegal sample rate."),
    Reason.BAD_AMOUNT: (10, "Illegal amount value specified."),
    Reason.MALFORMED: (11, "Malformed request."),  # ours, like the next: the appendix has no number for it
    Reason.NOT_SERVED: (12, "Not served by this system."),
    Reason.QUEUE_FULL: (50, "Maximum number of outstanding files exceeded."),
    Reason.NO_CATALOGUE: (51, "No catalogue data within time requested."),
    Reason.NO_DATA: (52, "No data packets available within time requested."),
    Reason.TIMEOUT: (53, "System timeout, try again later."),
    Reason.UNAVAILABLE: (54, "System unavailable, try again later."),
    Reason.RESOURCES: (55, "System resources exceeded, try again later."),
    Reason.SYSTEM_ERROR: (56, "System error occurred, try again later."),
    Reason.QUOTA_EXCEEDED: (57, "Request would exceed permitted daily quota."),
    Reason.SYSTEM_QUOTA_EXCEEDED: (58, "Request would exceed permitted system daily quota."),
    Reason.DISABLED: (59, "DDS access disabled."),
}
