"""`python -m magnusgen`."""

import sys

from magnusgen.cli.main import main

sys.exit(main())
