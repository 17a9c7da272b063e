"""The SQL tables, their migrations, and the engine on SQLite or PostgreSQL."""
