"""Results as JSON, in the format that docs/saving.md describes. Nothing here knows a result class."""
