"""``python -m satpy_relgain``."""

import sys

from satpy_relgain.cli.main import main

sys.exit(main())
