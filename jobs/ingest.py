"""spark-submit [options] jobs/ingest.py STUDY [--lake PATH]"""

import sys

from drspark.cli import main

if __name__ == "__main__":
    main(["ingest", *sys.argv[1:]])
