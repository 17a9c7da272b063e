"""Tables of fields, as a team keeps them in a spreadsheet."""
