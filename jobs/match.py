"""spark-submit [options] jobs/match.py STUDY [--lake PATH]"""

import sys

from drspark.cli import main

if __name__ == "__main__":
    main(["match", *sys.argv[1:]])
