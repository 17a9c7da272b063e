"""The XML Telemetric and Command Exchange (CCSDS 660.0-B), as far as it describes telemetry."""
