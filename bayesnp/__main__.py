import sys

from bayesnp.cli import main

sys.exit(main())
