"""Saved models: versioned JSON, whose keys docs/saving.md and schema.json describe."""
