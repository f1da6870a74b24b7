import sys

from torchsens.cli import main

sys.exit(main())
