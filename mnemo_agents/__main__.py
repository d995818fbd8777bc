"""`python -m mnemo_agents` is the `mnemo` command."""

import sys

from mnemo_agents.cli import main

sys.exit(main())
