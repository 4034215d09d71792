"""spark-submit [options] jobs/shapes.py STUDY [--lake PATH]"""

import sys

from drspark.cli import main

if __name__ == "__main__":
    main(["shapes", *sys.argv[1:]])
