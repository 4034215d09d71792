"""spark-submit [options] jobs/command.py COMMAND STUDY [options]"""

from drspark.cli import main

if __name__ == "__main__":
    main()
