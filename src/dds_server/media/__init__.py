"""Off-line volumes: ESA RO-ESC-IF-5003, 7.11 to 7.13, and ESA CL-ESC-ID-2001, 5.2."""
