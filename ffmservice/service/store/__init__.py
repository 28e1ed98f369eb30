"""What a server keeps: rows in SQLite, and folders of files beside it."""
