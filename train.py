"""`admix fit`, runnable from the checkout: python train.py DATA -k 3"""

import sys

from admix.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["fit", *sys.argv[1:]]))
