"""Taking ingests back."""
