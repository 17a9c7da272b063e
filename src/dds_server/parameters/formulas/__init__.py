"""The one language of formulas: of synthetic parameters, calibrators, tables of fields and derived values.

`tokens` and `parsing` turn a text into a `program`, which works on whole columns with the `operations`.
"""
