from drspark.cli import main

main()
