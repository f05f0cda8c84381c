import sys

from torchsep.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
