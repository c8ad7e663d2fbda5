import sys

from hyperweir._cli import main

sys.exit(main())
