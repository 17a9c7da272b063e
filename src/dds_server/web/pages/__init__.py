"""The pages, and the routes that their scripts call. A session cookie is their login."""
