"""The fitting algorithms: blocks of rows in, plain estimates out."""
