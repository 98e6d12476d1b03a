"""Pages, tables and figures from plain values. Nothing here knows a fit."""
