"""Tables of fields, as a team keeps them in a spreadsheet.

`files` finds a table's `headings` and gives a `sheet` of rows. `layouts` turns those into fields, with their `types`,
`positions` and `conversions`. `reading` joins the tables into one database.
"""
