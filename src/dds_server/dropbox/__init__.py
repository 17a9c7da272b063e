"""Where requests arrive as files: our own FTP server, and folders that another server writes into."""
