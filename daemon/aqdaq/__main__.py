from aqdaq.cli.main import main

main()
