"""What only explores the archive: catalogues, timelines, lists and plots. None of it enters the request log."""
