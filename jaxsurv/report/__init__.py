"""A page for the manager: from a register to one HTML file."""
