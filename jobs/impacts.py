"""spark-submit [options] jobs/impacts.py STUDY [--lake PATH]"""

import sys

from drspark.cli import main

if __name__ == "__main__":
    main(["impacts", *sys.argv[1:]])
