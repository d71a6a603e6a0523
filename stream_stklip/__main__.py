import sys

from stream_stklip.cli.main import main

sys.exit(main())
