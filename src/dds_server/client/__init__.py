"""What an instrument team imports."""
