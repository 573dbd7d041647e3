"""Running a pure function, once or for many keys. It knows no statistics."""
