import sys

from mkid_emulator.cli.main import main

sys.exit(main())
