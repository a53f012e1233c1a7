"""Matrix files. A reader raises ValueError with the place and the cause, and says what it skips."""
