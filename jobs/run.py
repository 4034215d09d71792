"""spark-submit [options] jobs/run.py STUDY [--lake PATH]"""

import sys

from drspark.cli import main

if __name__ == "__main__":
    main(["run", *sys.argv[1:]])
