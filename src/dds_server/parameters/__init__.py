"""Values from packets. A MIB or XTCE files load into one model, and one decoder reads it."""
