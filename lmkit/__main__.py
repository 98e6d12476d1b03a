"""`python -m lmkit` is the lmkit command."""

import sys

from lmkit.cli import main

sys.exit(main())
