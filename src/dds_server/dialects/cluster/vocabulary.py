"""The limits of section 5.1.2.2 and the errors of appendix B."""

from dds_server.model.refusal import Reason

NAME = "cluster"
REQUEST_FILE = "REQUEST.DDS"
MAX_COMMANDS = 12
MAX_LINE = 1024
MAX_TARGET = 80

ERRORS = {
    Reason.MALFORMED: (1, "Illegal command specified."),
    Reason.BAD_TARGET: (2, "Illegal target filename specified."),
    Reason.BAD_QUALIFIER: (3, "Illegal qualifier specified."),
    Reason.TOO_MANY_PARAMETERS: (4, "Too many parameters specified."),
    Reason.BAD_END: (5, "Illegal /BEFORE date/time format."),
    Reason.BAD_START: (6, "Illegal /SINCE date/time format."),
    Reason.START_AFTER_END: (7, "/SINCE time greater than /BEFORE time."),
    Reason.END_TWICE: (8, "Too many /BEFORE qualifiers specified."),
    Reason.START_TWICE: (9, "Too many /SINCE qualifiers specified."),
    Reason.UNKNOWN_SOURCE: (10, "Unrecognised data source."),
    Reason.UNKNOWN_TYPE: (11, "Unrecognised data type."),
    Reason.WRONG_COMBINATION: (12, "Illegal combination of data source/type."),
    Reason.QUOTA_EXCEEDED: (13, "Request would exceed permitted daily quota."),
    Reason.LINE_TOO_LONG: (14, "Maximum line length exceeded."),
    Reason.QUEUE_FULL: (15, "Maximum number of outstanding files exceeded."),
    Reason.NO_CATALOGUE: (16, "No catalogue data within time requested."),
    Reason.NO_DATA: (17, "No data packets available within time requested."),
    Reason.TIMEOUT: (18, "System timeout, try again later."),
    Reason.UNAVAILABLE: (19, "System unavailable, try again later."),
    Reason.AMOUNT_TWICE: (20, "Too many /AMOUNT qualifiers specified."),
    Reason.BAD_AMOUNT: (21, "Illegal /AMOUNT value specified."),
    Reason.BAD_SPACECRAFT: (22, "Illegal /SC= qualifier specified."),
    Reason.NO_SOURCE: (23, "No data SOURCE.TYPE specified."),
    Reason.NO_TARGET: (24, "No target file name specified."),
    Reason.RESOURCES: (25, "System resources exceeded, try again later."),
    Reason.SYSTEM_ERROR: (26, "System error occurred, try again later."),
    Reason.SYSTEM_QUOTA_EXCEEDED: (27, "Request would exceed permitted system daily quota."),
    Reason.NO_ACCESS: (28, "No access rights to requested data SOURCE.TYPE."),
    Reason.DISABLED: (29, "DDS access disabled."),
}
