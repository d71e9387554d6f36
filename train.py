"""`admix fit`, runnable from the checkout: python train.py DATA -k 3"""

import sys

from admix.cli import console

if __name__ == "__main__":
    console(["fit", *sys.argv[1:]])
