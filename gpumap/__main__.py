import sys

from gpumap.cli.main import main

sys.exit(main())
