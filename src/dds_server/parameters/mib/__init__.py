"""The SCOS-2000 mission database (ESA EGOS-MCS-S2K-ICD-0001), as far as it describes telemetry."""
