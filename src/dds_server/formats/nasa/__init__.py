"""NASA's formats: CHDO records, and EDOS's construction records, messages and time code."""
