"""ESA's own formats: DDS headers, commands, time correlations, auxiliary names and printouts."""
