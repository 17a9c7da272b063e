"""What the tests share. `wire` is written from the standards and imports nothing of ours."""
