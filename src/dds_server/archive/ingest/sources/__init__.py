"""What is ingested: files, the members of containers, and telling their format."""
