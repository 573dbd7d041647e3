"""Read files as people save them, and write tables."""
