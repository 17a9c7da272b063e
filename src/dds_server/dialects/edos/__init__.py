"""Production and expedited data sets, as NASA's EDOS delivers them (EDOS-EGS ICD, section 8.1)."""
