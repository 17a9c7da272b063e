"""What is on disk, and how it is read and added to."""
