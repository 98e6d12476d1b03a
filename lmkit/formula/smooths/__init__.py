"""The terms s(), te() and ti(): how they are written, and the bases that they learn."""
