"""What is stored: packets in segment files, commands in SQL, auxiliary files by their digest."""
