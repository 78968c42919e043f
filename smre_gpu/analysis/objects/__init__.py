"""Finding and measuring objects in the raw counts. All of it runs on the host."""
