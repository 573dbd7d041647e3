"""One sample explained, and many samples counted."""
