"""The classes that users hold. They carry the docstrings, and leave the work to their parts."""
